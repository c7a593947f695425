"""Finding work that grows with the whole vector inside the loops of a compiled program."""

import math
import re

#: Operations that pass a buffer on, or write a small part of it in place.
_IN_PLACE = {
    "parameter", "get-tuple-element", "tuple", "while", "conditional", "call", "bitcast",
    "constant", "opt-barrier", "dynamic-update-slice", "scatter",
}  # fmt: skip
_INSTRUCTION = re.compile(r"^\s+(ROOT )?%\S+ = (\(.*?\)|\S+) ([\w-]+)\(")
_CALLEE = re.compile(r"%([\w.-]+)")


def whole_vector_work(lowered, size):
    """The instructions in a loop that produce `size` or more entries, other than in place."""
    text = lowered.compile().as_text()
    computations = _computations(text)
    pending, seen, found = re.findall(r"body=%([\w.-]+)", text), set(), []
    assert pending, "the program has no loop"
    while pending:
        if (name := pending.pop()) in seen:
            continue
        seen.add(name)
        for line in computations[name]:
            _, shape, operation = _INSTRUCTION.match(line).groups()
            callees = [callee for callee in _CALLEE.findall(line) if callee in computations]
            if operation == "fusion":
                root = next(row for row in computations[callees[0]] if "ROOT" in row)
                operation = _INSTRUCTION.match(root)[3].replace("bitcast", "fusion")
            else:
                pending += callees
            if operation not in _IN_PLACE and _entries(shape) >= size:
                found.append(line.strip()[:160])
    return found


def loops_in_hinted_kernels(executable):
    """How many loops lie within the calls that the library asked XLA to compile as one kernel."""
    (module,) = executable.hlo_modules()
    text = module.to_string()
    computations = _computations(text)
    hinted = r'to_apply=%(fused_loop[\w.-]*), frontend_attributes=\{[^}]*xla_cpu_small_call="true"'
    pending, loops = re.findall(hinted, text), 0
    while pending:
        for line in computations[pending.pop()]:
            loops += _INSTRUCTION.match(line)[3] == "while"
            pending += [callee for callee in _CALLEE.findall(line) if callee in computations]
    return loops


def _computations(text):
    found = re.finditer(r"^(?:ENTRY )?%([\w.-]+) .*?\{\n(.*?)^\}", text, re.M | re.S)
    return {match[1]: match[2].splitlines() for match in found}


def _entries(shape):
    arrays = re.findall(r"\[([\d,]*)\]", shape)
    return max((math.prod(map(int, filter(None, dims.split(",")))) for dims in arrays), default=0)


def rough_products(jaxpr):
    """How many products of matrices an accelerator would round to three digits."""
    text = str(jaxpr)
    return text.count("dot_general[") - text.count("precision=(Precision.HIGHEST")
