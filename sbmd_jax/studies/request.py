"""A call of `study`, checked, and what it asks of each method."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, as_partial, num_bytes
from sbmd_jax._base.checks import as_count, as_key, member, require_positive
from sbmd_jax._base.jax_compat import is_transformed
from sbmd_jax._base.machine import available_memory
from sbmd_jax.engine import loop
from sbmd_jax.engine.adapter import Algorithm, stepper_of
from sbmd_jax.engine.job import Job
from sbmd_jax.engine.metrics import Metrics, Trace, TraceAt, trace_steps
from sbmd_jax.engine.run import run
from sbmd_jax.engine.seeds import PythonRunner, Runner, SeedRunner
from sbmd_jax.engine.settings import Settings
from sbmd_jax.kernel.cost import Cost
from sbmd_jax.kernel.stepper import Stepper
from sbmd_jax.problem.functions import ignores_key, traced_on_key
from sbmd_jax.problem.problem import NoOptimumError, Problem
from sbmd_jax.studies.epochs import NO_EPOCHS, in_epochs
from sbmd_jax.studies.guarantees import Guarantee, guarantee_of, no_guarantee

#: A method, or a function that makes one from a key.
Studied = Algorithm | Callable[[jax.Array], Algorithm]
Folder = str | os.PathLike[str] | None

#: The bytes of one run: its error and its status code.
RUN_BYTES = 9


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """One method, ready to be studied.

    Attributes:
        name: Its name.
        job: What to compute from each seed's key.
        example: The job with the method and the start of seed 0.
        in_python: Whether Python must make each seed's method, since JAX cannot trace that.
        horizons: The numbers of steps.
        cost: The passes that steps take.
        epochs: The epochs that they take, or None if the problem has none.
        trace_steps: The steps to record after, at the longest horizon; None for no traces.
    """

    name: str
    job: Job
    example: Job
    in_python: bool
    horizons: list[int]
    cost: Cost
    epochs: Cost | None
    trace_steps: np.ndarray | None

    @property
    def stepper(self) -> Stepper:
        assert self.example.stepper is not None
        return self.example.stepper

    @functools.cached_property
    def state(self) -> PyTree:
        """The shapes of a state."""
        return _first_state.eval_shape(self.example)

    @functools.cached_property
    def record(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape of each metric at one step; empty for no traces."""
        return {} if self.trace_steps is None else _record.eval_shape(self.example, self.state)

    @property
    def bytes_per_seed(self) -> int:
        points = 0 if self.trace_steps is None else len(self.trace_steps)
        return RUN_BYTES * len(self.horizons) + points * num_bytes(self.record)

    @property
    def spacing(self) -> float:
        """The distance between the floats at the optimum; 0 if that is unknown."""
        problem = member(self.stepper.method, "problem")
        optimum = getattr(problem, "optimum", None)
        if optimum is None and isinstance(problem, Problem) and problem.solution is not None:
            with contextlib.suppress(ValueError):  # A method with its own error needs no objective.
                optimum = problem.value(problem.solution)
        dtype = jax.dtypes.canonicalize_dtype(float)
        return float(np.spacing(abs(np.asarray(optimum, dtype)))) if optimum else 0.0

    def runner(
        self,
        key: jax.Array,
        num_seeds: int,
        vectorize: bool | None = None,
        devices: Sequence[jax.Device] | None = None,
        settings: Settings | None = None,
    ) -> Runner:
        """What computes its seeds; with `settings`, those of all that run beside it too."""
        if self.in_python:
            return PythonRunner(self.job, key, self.horizons, self.trace_steps, devices)
        settings = settings or Settings.of([self.job])
        return SeedRunner(
            settings, key, num_seeds, self.horizons, self.trace_steps, vectorize, devices
        )

    def guarantee(self, num_steps: int) -> Guarantee:
        if self.job.objective:
            return no_guarantee("No optimum is known, so the objective itself is studied.")
        if self.job.is_random:
            return no_guarantee("Each seed has a problem or a start of its own.")
        return guarantee_of(self.stepper.method, num_steps, self.example.x0)


@jax.jit
def _first_state(job: Job) -> PyTree:
    key = jax.random.key(0)
    stepper, x0 = job.instance(key)
    return loop.start(stepper, key, jnp.ones((), int), x0)


@jax.jit
def _record(job: Job, state: PyTree) -> dict[str, jax.Array]:
    return job.record(job.instance(jax.random.key(0))[0], state)


@dataclasses.dataclass(eq=False)
class Request:
    """The arguments of `study` other than the method and the folder. Making one checks them."""

    key: jax.Array
    num_seeds: int
    num_steps: Any = None
    num_passes: Any = None
    x0: PyTree = None
    trace: Trace | None = None
    trace_at: TraceAt | None = None
    vectorize: bool | None = None
    devices: Sequence[jax.Device] | None = None
    all_hosts: bool = True
    progress: bool | None = None
    num_epochs: Any = None

    def __post_init__(self) -> None:
        if is_transformed():
            raise TypeError(
                "study cannot be traced. Call it outside jit and vmap, or use run inside."
            )
        if sum(n is not None for n in (self.num_steps, self.num_passes, self.num_epochs)) != 1:
            raise TypeError("Give exactly one of num_steps and num_passes, or else num_epochs.")
        self.key = as_key(self.key)
        self.num_seeds = as_count("num_seeds", self.num_seeds)
        if self.unit == "steps":
            self.num_steps = as_horizons(self.num_steps)
        else:
            name = f"num_{self.unit}"
            setattr(self, name, _listed(name, self.budgets))
            require_positive(name, self.budgets)
        if isinstance(self.trace_at, Iterable) and not hasattr(self.trace_at, "ndim"):
            self.trace_at = list(self.trace_at)  # An iterator must serve every method.

    @property
    def unit(self) -> str:
        """What the horizons are given in: `"steps"`, `"passes"` or `"epochs"`."""
        if self.num_epochs is not None:
            return "epochs"
        return "steps" if self.num_passes is None else "passes"

    @property
    def budgets(self) -> Any:
        """The horizons in passes or epochs; None if they are in steps."""
        return self.num_passes if self.num_epochs is None else self.num_epochs

    def subject(self, method: Studied) -> Subject:
        """Check a method against this request, before any work."""
        job = self._job(method)
        try:
            example = job.fixed(jax.random.fold_in(self.key, 0)) if job.is_random else job
        except TypeError as error:
            error.add_note("A function in place of a method or of x0 is called with a key.")
            raise
        stepper = example.stepper
        assert stepper is not None
        cost = stepper.cost()
        epochs = in_epochs(stepper.method, cost)
        counts = self._horizons(epochs if self.unit == "epochs" else cost)
        horizons = [stepper.checked(n, None)[0] for n in counts]
        options: dict[str, Any] = {"objective": _lacks_optimum(example)}
        if self.trace is not None:
            options["metrics"] = Metrics.of(self.trace, stepper, _first_state.eval_shape(example))
        job, example = job._replace(**options), example._replace(**options)
        job = job.restamped()
        if job.is_traceable:
            with job.as_stamped():
                _warn_of_ignored_keys(job)
        traced = self.trace is not None or self.trace_at is not None
        name = member(stepper.method, "name")
        return Subject(
            name=name if isinstance(name, str) else type(stepper.method).__name__,
            job=job if job.is_traceable else job._replace(stamp=None),
            example=example,
            in_python=not job.is_traceable,
            horizons=horizons,
            cost=cost,
            epochs=epochs,
            trace_steps=trace_steps(self.trace_at, max(horizons)) if traced else None,
        )

    def _job(self, method: Any) -> Job:
        # A model of Equinox is callable too, but holds arrays.
        random_start = callable(self.x0) and not any(map(_is_array, jax.tree.leaves(self.x0)))
        if random_start or isinstance(self.x0, jax.tree_util.Partial):
            start = {"make_start": as_partial("x0", self.x0)}
        else:
            start = {"x0": self.x0}
        if is_maker(method):
            return Job(None, as_partial("method", method), **start)
        job = Job(stepper_of(method), **start)
        return job if job.is_random else job.fixed(self.key)

    def _horizons(self, cost: Cost | None) -> list[int]:
        if self.unit == "steps":
            return self.num_steps
        if cost is None:
            raise ValueError(f"num_epochs has no meaning here. {NO_EPOCHS} Use num_passes.")
        if cost.per_refresh is None:
            warnings.warn(
                "The cost of the method's exact gradient is unknown, and counts as one pass. "
                "Give it as refresh_cost.",
                stacklevel=4,
            )
        if cost.is_rough:
            warnings.warn(
                "The work of the method's step depends on the run: a line search counts for one "
                f"round, and unequal blocks as if drawn evenly. So it may get more {self.unit} "
                "than were asked for. Draw its curves against x='seconds' too.",
                stacklevel=4,
            )
        horizons = [cost.steps(float(budget)) for budget in self.budgets]
        least = float(cost.passes(1))
        if min(self.budgets) * (1 + 1e-9) < least or len(set(horizons)) < len(horizons):
            raise ValueError(
                f"num_{self.unit} = {self.budgets} must pay for a step, and each for another "
                f"number of steps, but a first step of this method costs {least:g} {self.unit}."
            )
        return horizons

    def require_memory(self, subjects: Sequence[Subject]) -> None:
        """Refuse results that cannot fit, with a saved copy and the room to sort a column."""
        num_runs = self.num_seeds * sum(len(subject.horizons) for subject in subjects)
        needed = self.num_seeds * (2 * sum(subject.bytes_per_seed for subject in subjects) + 32)
        if needed > (available := available_memory()):
            traced = any(subject.trace_steps is not None for subject in subjects)
            remedy = "Take fewer seeds or horizons; rare_event reaches far tails with few seeds."
            raise MemoryError(
                f"num_seeds = {self.num_seeds:,} makes {num_runs:,} runs, whose results "
                f"{'and traces ' * traced}need about {needed / 1e9:,.1f} GB, but only "
                f"{available / 1e9:,.1f} GB are available. "
                + (
                    "Take fewer seeds, fewer points in trace_at, or smaller metrics."
                    if traced
                    else remedy
                )
            )
        if self.num_seeds > 2**32:
            raise ValueError(
                f"num_seeds = {self.num_seeds:,} is more than one key has: at most 2**32."
            )


def is_maker(method: object) -> bool:
    """Whether it is a function that makes a method from a key, and no method itself."""
    return callable(method) and not hasattr(method, "init")


def _warn_of_ignored_keys(job: Job) -> None:
    def moved(key: jax.Array) -> PyTree:
        assert job.make is not None
        return run(job.make(key), jax.random.key(0), 1).x

    # A method may leave its key to a closure, which only a run calls.
    for name, functions in ("x0", [job.make_start]), ("method", [job.make, moved]):
        if not all(f is not None and ignores_key(traced_on_key(f)) for f in functions):
            continue
        warnings.warn(
            f"The function given as {name} ignores its key, so every seed gets the same one. "
            "Draw with jax.random, not NumPy.",
            stacklevel=4,
        )


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


def _lacks_optimum(example: Job) -> bool:
    """Whether the method's error needs an optimum that its problem does not know."""
    assert example.stepper is not None
    problem = member(example.stepper.method, "problem")
    if getattr(problem, "optimum", 0) is not None or getattr(problem, "solution", 0) is not None:
        return False
    try:
        _record.eval_shape(example, _first_state.eval_shape(example))
    except NoOptimumError:
        return True
    return False


def _listed(name: str, values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    several = isinstance(values, Iterable) and not isinstance(values, str)
    listed = list(values) if several else [values]
    if not listed:
        raise ValueError(f"{name} is empty. Give at least one horizon, such as [100, 10_000].")
    return listed


def as_horizons(num_steps: int | Iterable[int]) -> list[int]:
    """One horizon or several, as distinct ints in the order given."""
    horizons = [as_count("num_steps", n) for n in _listed("num_steps", num_steps)]
    if len(set(horizons)) < len(horizons):
        raise ValueError(f"num_steps names a horizon twice, in {horizons}. Give each once.")
    return horizons


def as_folder(out: Folder) -> Path | None:
    if out is not None and not isinstance(out, str | os.PathLike):
        raise TypeError(f"out must be the path of a folder, got {out!r}.")
    return None if out is None else Path(out).expanduser()
