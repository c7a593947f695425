"""A study for every setting of a grid, with the settings of a seed side by side."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbmd_jax._base.arrays import as_partial, num_bytes
from sbmd_jax._base.digests import compute_alike, digest_of_arrays
from sbmd_jax._base.machine import available_memory, num_cores
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.engine import loop
from sbmd_jax.engine.adapter import Algorithm
from sbmd_jax.engine.hosts import Hosts
from sbmd_jax.engine.job import Job
from sbmd_jax.engine.settings import Settings, differing
from sbmd_jax.reports.charts import GROWTH
from sbmd_jax.studies.archive import subfolder
from sbmd_jax.studies.grid import Sweep
from sbmd_jax.studies.labels import is_number, labels_of, settings_named
from sbmd_jax.studies.request import Folder, Request, Studied, Subject, as_folder, is_maker
from sbmd_jax.studies.results import Study
from sbmd_jax.studies.rounds import complete, keeping_finished
from sbmd_jax.studies.study import carry_out
from sbmd_jax.studies.summaries import cautions_of

#: More settings gain little, and make a finished setting wait longer for its save.
_MOST_SETTINGS = 32
#: The least memory that a setting takes, with its method and its study.
_CELL_BYTES = 2**13
#: The stream of the sweep's key for fresh seeds. Seeds count up from 0.
_FRESH_STREAM = np.uint32(2**32 - 1)


@dataclasses.dataclass(eq=False)
class _Cell:
    """One setting, with the place of each of its values along that axis.

    Its `job` is that of its subject, or one that computes the same with the numbers as data.
    """

    setting: dict[str, Any]
    places: tuple[int, ...]
    subject: Subject
    job: Job


def sweep(
    make: Callable[..., Studied],
    grid: Mapping[str, Iterable[Any]],
    key: jax.Array,
    num_seeds: int,
    num_steps: int | Iterable[int] | None = None,
    *,
    out: Folder = None,
    **options: Any,
) -> Sweep:
    """Study `make(**setting)` for every setting of a grid.

    Every setting gets the results of `study` with the same key, so seed by seed the settings meet
    the same blocks and samples. Those that differ only in numbers compile once and run side by
    side on these draws, even where the numbers go into a schedule or an optax optimizer.

    Args:
        make: A function of the grid's names that returns a method, or what else `study` takes.
        grid: The values of each name. Every combination is a setting.
        key: The source of all randomness.
        num_seeds: The number of runs of each setting at each horizon.
        num_steps: The horizons, or a single one.
        out: A folder, in which each setting's study is saved under its name. The same call
            resumes, and more values, seeds or horizons extend it.
        **options: The other keywords of `study`, such as `num_passes` and `trace_at`.

    Raises:
        KeyboardInterrupt: After Ctrl-C. Its attribute `finished` is the sweep of the seeds that had
            finished. If some settings had not begun, it is a dict of the others' studies, or None.

    Examples:
        >>> import jax, sbmd_jax as sbmd
        >>> problem = sbmd.models.noisy_l1(num_blocks=4)
        >>> make = lambda stepsize: sbmd.nonsmooth(problem, stepsize=stepsize)
        >>> grid = {"stepsize": [0.001, 0.03, 1.0]}
        >>> sweep = sbmd.sweep(make, grid, jax.random.key(0), num_seeds=16, num_steps=1000)
        >>> sweep.errors.shape, sweep.best()
        ((3, 16, 1), {'stepsize': 0.03})
    """
    with Hosts(options.get("all_hosts", True)) as hosts:
        request = Request(key, num_seeds, num_steps, **options)
        axes, folder = _checked_axes(make, grid), as_folder(out)
        cells = _cells(make, axes, request)
        request.require_memory([cell.subject for cell in cells])
        afresh = functools.partial(_afresh, make, request)
        studies: dict[_Cell, Study] = {}
        group: list[_Cell] = []

        def so_far(begun: list[Study]) -> Sweep | dict[str, Study] | None:
            found = studies | dict(zip(group, begun, strict=False))
            if len(found) < len(cells):
                named = zip(settings_named(names), cells, strict=True)
                return {name: found[cell] for name, cell in named if cell in found} or None
            count = min(study.num_seeds for study in found.values())
            ordered = [_first_seeds(found[cell], count) for cell in cells]
            return Sweep.of(axes, ordered, request.budgets, afresh, request.unit)

        structures = list(_structures(make, cells))
        names = {name: labels_of(values, exact=True) for name, values in axes.items()}
        with keeping_finished(so_far, folder is not None):
            for alike in structures:
                if len(structures) > 1:
                    make(**alike[0].setting)  # It may set a global that the method reads.
                for group, settings in _side_by_side(alike):
                    folders = None if folder is None else [_folder(folder, names, c) for c in group]
                    made = complete([c.subject for c in group], request, folders, hosts, settings)
                    studies.update(zip(group, made, strict=True))
            ordered = [studies[cell] for cell in cells]
            diverged = _diverged(cells, ordered, request.key).reshape([*map(len, axes.values())])
    result = Sweep.of(axes, ordered, request.budgets, afresh, request.unit, diverged)
    best = min(ordered, key=lambda study: study.mean[study.num_steps.argmax()])
    for note in cautions_of(best):
        warnings.warn(f"At the best setting: {note}", stacklevel=2)
    return result


def _first_seeds(study: Study, count: int) -> Study:
    return dataclasses.replace(
        study,
        errors=study.errors[:count],
        status=jax.tree.map(lambda codes: codes[:count], study.status),
        traces={name: rows[:count] for name, rows in study.traces.items()},
    )


def _diverged(cells: list[_Cell], studies: list[Study], key: jax.Array) -> np.ndarray:
    """Which settings end far above their start, and so would flatten the others in a picture.

    The means alone cannot tell: beside a setting that converges linearly, a slow one is as far up.
    """
    means = np.array([study.mean[study.num_steps.argmax()] for study in studies])
    least, diverged = means.min(), np.zeros(len(cells), bool)
    for n, cell in enumerate(cells):
        if np.isfinite(means[n]) and means[n] - least > 10 * GROWTH * abs(least):
            job = cell.subject.example if cell.subject.in_python else cell.job
            start = float(_error_at_start(job, key))
            diverged[n] = means[n] - least > GROWTH * abs(start - least) > 0
    return diverged


@jax.jit
def _error_at_start(job: Job, key: jax.Array) -> jax.Array:
    """That of the first seed."""
    key = jax.random.fold_in(key, 0)
    stepper, x0 = job.instance(key)
    state = loop.start(stepper, key, jnp.ones((), int), x0)
    return loop.conclude(stepper, stepper.commit(state), objective=job.objective)[0]


def _checked_axes(make: object, grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not callable(make):
        raise TypeError(f"make must be a function from a setting to a method, got {make!r}.")
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(n, str) for n in grid):
        raise TypeError(f"grid must be a dict from names to lists of values, got {grid!r}.")
    axes = {}
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Iterable) or np.isscalar(values):
            raise TypeError(f"grid[{name!r}] must list the values to try, got {values!r}.")
        axes[name] = [v.item() if getattr(v, "shape", None) == () else v for v in values]
        if all(map(is_number, axes[name])) and not all(map(_is_integer, axes[name])):
            axes[name] = list(map(float, axes[name]))  # The 0 in [0, 0.9] is no shape.
        numbers = [value for value in axes[name] if is_number(value) or isinstance(value, str)]
        if not axes[name] or len(set(numbers)) < len(numbers):
            raise ValueError(f"grid[{name!r}] must list at least one value, and each once.")
    if (count := math.prod(map(len, axes.values()))) * _CELL_BYTES > available_memory():
        raise MemoryError(f"The grid's {count:,} settings cannot fit in memory. List fewer values.")
    return axes


def _cells(
    make: Callable[..., Studied], axes: dict[str, list[Any]], request: Request
) -> list[_Cell]:
    """Build and check every setting, so that a fault in the last does not wait for the first."""
    cells = []
    for places in np.ndindex(*map(len, axes.values())):
        setting = {name: axes[name][place] for name, place in zip(axes, places, strict=True)}
        try:
            subject = request.subject(make(**setting))
        except Exception as error:
            error.add_note(f"That was for the setting {setting}.")
            if isinstance(error, TypeError) and "argument: 'key'" in str(error):
                error.add_note("For an instance for each seed, return a function of the key.")
            raise
        cells.append(_Cell(setting, places, subject, subject.job))
    points = [len(c.subject.trace_steps) for c in cells if c.subject.trace_steps is not None]
    if len(set(points)) > 1:  # A run has fewer steps than points, and all must have as many.
        return _cells(make, axes, dataclasses.replace(request, trace_at=min(points)))
    return cells


def _groups(cells: Iterable[_Cell], key: Callable[[_Cell], Hashable]) -> list[list[_Cell]]:
    groups: dict[Hashable, list[_Cell]] = {}
    for cell in cells:
        groups.setdefault(key(cell), []).append(cell)
    return list(groups.values())


def _structures(make: Callable[..., Studied], cells: list[_Cell]) -> Iterator[list[_Cell]]:
    """The cells in groups whose jobs have one structure, and so one compiled program."""

    def shapes(cell: _Cell) -> Hashable:
        others = _places(cell, lambda value: not is_number(value))
        leaves = jax.tree.leaves(cell.subject.example)
        kinds = tuple((np.shape(leaf), jax.typeof(leaf).dtype.name[0]) for leaf in leaves)
        return others, kinds, jax.tree.structure(cell.subject.state)

    for similar in _groups(cells, shapes):
        if not _have_one_structure(similar) and not _trace_numbers(make, similar, is_number):
            # An integer may be a shape.
            for part in _groups(similar, lambda cell: _places(cell, _is_integer)):
                if not _have_one_structure(part):
                    _trace_numbers(make, part, lambda value: isinstance(value, float))
        yield from _groups(similar, _structure)


def _places(cell: _Cell, counts: Callable[[Any], bool]) -> tuple[int | None, ...]:
    """The cell's place along the axes whose value `counts`."""
    pairs = zip(cell.places, cell.setting.values(), strict=True)
    return tuple(place if counts(value) else None for place, value in pairs)


def _is_integer(value: Any) -> bool:
    return is_number(value) and not isinstance(value, float)


def _structure(cell: _Cell) -> Hashable:
    return cell if cell.subject.in_python else jax.tree.structure(cell.job)


def _have_one_structure(cells: list[_Cell]) -> bool:
    return len(set(map(_structure, cells))) == 1


class _Recipe(Struct):
    """`key -> method`, by calling the user's function inside the compiled program."""

    make: Callable[..., Studied]
    numbers: dict[str, float]
    others: tuple[tuple[str, Any], ...] = static()

    def __call__(self, key: jax.Array) -> Algorithm:
        made: Any = self.make(**dict(self.others), **self.numbers)
        return made(key) if is_maker(made) else made


def _trace_numbers(
    make: Callable[..., Studied], cells: list[_Cell], traced: Callable[[Any], bool]
) -> bool:
    """Make the cells' numbers data of one job, if that provably computes what each cell does.

    This is for numbers that end up in a closure, as in a schedule or an optimizer. A traced number
    is no Python number: `2**-k` is 0, and `isinstance` says otherwise. Hence the proof.
    """
    first = cells[0].setting
    varying = [
        n for n in first if traced(first[n]) and any(c.setting[n] != first[n] for c in cells)
    ]
    others = tuple((name, value) for name, value in first.items() if name not in varying)

    def recipe(cell: _Cell) -> Partial:
        numbers = {name: cell.setting[name] for name in varying}
        return Partial(_Recipe.__call__, _Recipe(as_partial("make", make), numbers, others))

    job = cells[0].subject.job._replace(stepper=None, make=recipe(cells[0])).restamped()
    if not (varying and job.is_traceable) or any(cell.subject.in_python for cell in cells):
        return False
    jobs = [job._replace(make=recipe(cell)) for cell in cells]
    pairs = list(zip(cells, jobs, strict=True))
    try:
        if not all(compute_alike(job.program(), cell.job.program()) for cell, job in pairs):
            return False
    except OverflowError:  # An integer that JAX cannot hold.
        return False
    for cell, job in pairs:
        cell.job = job
    return True


def _side_by_side(cells: list[_Cell]) -> Iterator[tuple[list[_Cell], Settings]]:
    """Cells of one structure in groups that can share their loop, each with its settings."""

    def course(cell: _Cell) -> Hashable:
        """Equal for cells that take the same steps on the same blocks."""
        order = getattr(cell.subject.stepper.method, "order", None)
        chances = tuple(map(digest_of_arrays, jax.tree.leaves(order)))
        return tuple(cell.subject.horizons), cell.subject.cost.period, chances

    groups = _groups(cells, course)
    flags = [differing([cell.job for cell in group]) for group in groups]
    stacked = tuple(map(any, zip(*flags, strict=True)))
    subject = cells[0].subject
    own_bytes = 2 * num_bytes(subject.state) + num_bytes(jax.eval_shape(lambda x: x, subject.job))
    most = int(np.clip(available_memory() // (4 * num_cores() * own_bytes), 1, _MOST_SETTINGS))
    longest = max(map(len, groups))
    width = -(-longest // -(-longest // most))  # Settings of one width, with the least padding
    for group in groups:
        for first in range(0, len(group), width):
            part = group[first : first + width]
            padded = itertools.chain(part, itertools.repeat(part[-1], width - len(part)))
            yield part, Settings.of([cell.job for cell in padded], stacked)


def _folder(out: Path, names: Mapping[str, list[str]], cell: _Cell) -> Path:
    pairs = zip(names, cell.places, strict=True)
    return subfolder(out, ",".join(f"{axis}={names[axis][place]}" for axis, place in pairs))


def _afresh(
    make: Callable[..., Studied], request: Request, setting: dict[str, Any], num_seeds: int | None
) -> Study:
    """The study of one setting on seeds that the sweep has not seen."""
    key = jax.random.fold_in(request.key, _FRESH_STREAM)
    count = request.num_seeds if num_seeds is None else num_seeds
    request = dataclasses.replace(request, key=key, num_seeds=count)
    with Hosts(request.all_hosts) as hosts:
        subject = request.subject(make(**setting))
        request.require_memory([subject])
        return carry_out([subject], request, None, hosts)[0]
