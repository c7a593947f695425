"""All that decides a seed's result, in a form that two studies can be compared by.

Numbers hide in closures and in the text of a lambda, so the traced program is part of it.
"""

from typing import Any

import jax

from sbmd_jax._base.digests import digest_of_arrays, digest_of_program
from sbmd_jax.studies.request import Subject

#: How to name each setting in a message, the more telling ones first.
_WORDS = {
    "method": "method",
    "dtype": "float type",
    "key": "key (seed)",
    "x0": "start x0",
    "data": "set of problem data, constants or step sizes",
    "program": "program (a function, a value inside one, or an option of the method)",
}


def settings_of(subject: Subject, key: jax.Array) -> dict[str, Any]:
    """The settings as JSON values, equal in every process that builds the same study."""
    job = (subject.example if subject.in_python else subject.job)._replace(metrics=None)
    program = job.digest()
    return {
        "method": subject.name,
        "dtype": jax.dtypes.canonicalize_dtype(float).name,
        "key": [str(jax.random.key_impl(key)), *jax.random.key_data(key).tolist()],
        "x0": None if job.x0 is None else digest_of_arrays(job.x0),
        "data": digest_of_arrays(job._replace(x0=None)),
        "program": f"seed 0 of {program}" if subject.in_python else program,
    }


def trace_digest(subject: Subject) -> str:
    """Of what the metrics compute."""
    job = subject.example
    program = jax.make_jaxpr(lambda job, state: job.record(job.stepper, state))(job, subject.state)
    return digest_of_program(program)[:32] + digest_of_arrays(job.metrics)[:32]


def difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """The first setting that differs, in words: "another ..."."""
    for name, words in _WORDS.items():
        if theirs.get(name) != ours[name]:
            shown = name in ("method", "dtype")
            return f"another {words}" + f" ({theirs.get(name)}, not {ours[name]})" * shown
    return None
