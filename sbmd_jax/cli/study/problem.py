"""The PROBLEM of `sbmd study`: an example from the catalogue, or a name in a user's file."""

import argparse
import contextlib
import difflib
import importlib.util
import inspect
import json
import sys
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.cli.cache import kept_programs
from sbmd_jax.problem.problem import Problem

_DEFAULT_STEPS = (100, 1_000, 10_000)


class NamedMethod(NamedTuple):
    """A method to study, with a short name, a title, and the horizons that suit it."""

    method: Any
    name: str
    title: str
    num_steps: Sequence[int]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add PROBLEM and `--list`."""
    text = "an example (default: svm), or FILE.py:NAME for a method of your own"
    parser.add_argument("problem", metavar="PROBLEM", nargs="?", default="svm", help=text)
    parser.add_argument("--list", action="store_true", help="list the examples")


@contextlib.contextmanager
def running(x64: bool) -> Iterator[None]:
    """The scope in which a command loads and runs its PROBLEM."""
    precision = enable_x64() if x64 else contextlib.nullcontext()
    # What a user's own file prints must not end up among the results.
    with precision, kept_programs(), contextlib.redirect_stdout(sys.stderr):
        yield


def list_of_examples(as_json: bool) -> str:
    """What `--list` prints."""
    from sbmd_jax.models.catalogue import EXAMPLES

    described = {name: example.description for name, example in EXAMPLES.items()}
    width = max(map(len, described))
    lines = [f"{name:{width}}  {description}" for name, description in described.items()]
    return json.dumps(described) if as_json else "\n".join(lines)


def load(problem: str, *, grid: Collection[str] = ()) -> NamedMethod:
    """With the names of a `grid`, its `method` is the function that takes them."""
    if ":" in problem or problem.endswith(".py"):
        return _from_file(problem, grid)
    if grid:
        raise ValueError("--grid needs a function of its names. Give PROBLEM as FILE.py:NAME.")
    from sbmd_jax.models.catalogue import EXAMPLES

    if problem not in EXAMPLES:
        guesses = difflib.get_close_matches(problem, EXAMPLES, n=1)
        raise ValueError(
            f"PROBLEM must be FILE.py:NAME or one of {', '.join(EXAMPLES)}; got {problem!r}."
            + "".join(f" Did you mean {guess}?" for guess in guesses)
        )
    example = EXAMPLES[problem]
    return NamedMethod(example.build(), problem, example.description, example.num_steps)


def _from_file(problem: str, grid: Collection[str]) -> NamedMethod:
    file, _, name = (f"{problem}:method" if problem.endswith(".py") else problem).rpartition(":")
    path = Path(file).expanduser().absolute()
    # A name of its own, so that a file called random.py does not replace that module.
    spec = importlib.util.spec_from_file_location(f"_sbmd_{path.stem.replace('.', '_')}", path)
    if spec is None or spec.loader is None or not path.is_file():
        raise ValueError(f"There is no Python file {file!r}. Give PROBLEM as FILE.py:NAME.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:  # The file may import its neighbours, as a script can.
        sys.path.append(str(path.parent))
    with _blamed_on(path):
        spec.loader.exec_module(module)
    if not hasattr(module, name):
        found = [key for key, value in vars(module).items() if _is_method(value)]
        remedy = f"Its methods are {', '.join(found)}" if found else "Name a method in it"
        raise ValueError(f"{file} defines no {name!r}. {remedy}, as in {file}:NAME.")
    method = getattr(module, name)
    is_function = callable(method) and not _is_method(method)
    if grid:
        if not is_function or not _takes(method, grid):
            raise TypeError(
                f"For --grid, {name} in {file} must be a function of {', '.join(grid)}."
            )
        method = _blamed_on(path)(method)
    elif is_function and (_takes(method, ()) or not _takes(method, ["key"])):
        # A function of a key stays as it is, and makes a fresh instance for each seed.
        with _blamed_on(path):
            method = method()
    if isinstance(method, Problem):
        raise TypeError(
            f"{name} in {file} is a problem, but a study needs a method, "
            f"such as method = sbmd.nonsmooth({name})."
        )
    return NamedMethod(method, name, f"{path.name}:{name}", _DEFAULT_STEPS)


def _takes(function: Callable[..., Any], names: Collection[str]) -> bool:
    try:
        inspect.signature(function).bind(**dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _is_method(value: Any) -> bool:
    return not isinstance(value, type) and hasattr(value, "init") and hasattr(value, "step")


@contextlib.contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    """Report a fault in a user's code in one line, with its place."""
    try:
        yield
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        place = f"{path.name}, line {frames[-1].lineno}" if frames else path.name
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
