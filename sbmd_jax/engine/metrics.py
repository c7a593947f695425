"""What a user asks to have recorded or tested along a run, and at which steps."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbmd_jax._base.arrays import PyTree, as_partial
from sbmd_jax._base.checks import as_count
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax._base.stamps import Stamped, holds_foreign_code
from sbmd_jax.kernel.stepper import BaseMethod, Stepper
from sbmd_jax.problem.functions import advice

#: A function of the state, or of the method and the state; or several by name.
Trace = Callable[..., PyTree] | Mapping[str, Callable[..., PyTree]]
#: The steps to record after, or how many log-spaced ones.
TraceAt = int | Iterable[int]

DEFAULT_POINTS = 100


class _HeldOutMatrix(Struct):
    """A SciPy sparse matrix that is bound to a metric, as a pytree of its non-zeros."""

    rows: jax.Array
    columns: jax.Array
    values: jax.Array
    shape: tuple[int, int] = static()

    @classmethod
    def if_sparse(cls, leaf: Any) -> Any:
        if not hasattr(leaf, "tocoo"):
            return leaf
        entries = leaf.tocsr().tocoo()
        rows, columns, values = map(jnp.asarray, (entries.row, entries.col, entries.data))
        return cls(rows, columns, values, entries.shape)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        if jnp.ndim(x) > 2 or jnp.shape(x)[:1] != self.shape[1:]:
            raise ValueError(
                f"A matrix of shape {self.shape} cannot multiply an array of shape {jnp.shape(x)}."
            )
        terms = (jnp.asarray(x)[self.columns].T * self.values).T
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], indices_are_sorted=True)


class _Metric(Struct):
    function: Callable[..., PyTree]
    takes_method: bool = static()

    @classmethod
    def of(cls, function: Any, name: str = "trace") -> Self:
        # A function such as `method.error` takes the method as data, and so serves its like too.
        if isinstance(owner := getattr(function, "__self__", None), BaseMethod):
            return cls(Partial(function.__func__, owner), False)
        partial = as_partial(name, function)
        if partial is None:
            raise TypeError(f"{name} must be a function, got None.")
        takes_method = not _accepts(function, 1) and _accepts(function, 2)
        return cls(jax.tree.map(_HeldOutMatrix.if_sparse, partial), takes_method)

    def __call__(self, stepper: Stepper, state: PyTree) -> PyTree:
        arguments = (stepper.method, state) if self.takes_method else (state,)
        try:
            with advice("trace and until"):
                return self.function(*arguments)
        except jax.errors.TracerArrayConversionError as error:
            error.add_note(
                "To multiply by a SciPy sparse matrix, make it an argument of the function, and "
                "bind it with jax.tree_util.Partial(function, matrix). It then stays sparse."
            )
            raise


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


class Metrics(Stamped):
    """The functions of the argument `trace`, or that of `until`."""

    functions: _Metric | dict[str, _Metric]

    @classmethod
    def of(cls, trace: Trace, stepper: Stepper, state: PyTree, argument: str = "trace") -> Self:
        """For this method, whose states have the shapes of `state`."""
        if isinstance(trace, Mapping) and argument == "trace":
            metrics = cls({name: _Metric.of(function) for name, function in trace.items()})
        else:
            metrics = cls(_Metric.of(trace, argument))
        return (
            metrics.stamped(cls.__call__, stepper, state)
            if holds_foreign_code(metrics)
            else metrics
        )

    def __call__(self, stepper: Stepper, state: PyTree) -> PyTree:
        with self.as_stamped():
            values = jax.tree.map(lambda f: f(stepper, state), self.functions, is_leaf=callable)
        return jax.tree.map(jnp.asarray, values)

    def holds(self, stepper: Stepper, state: PyTree) -> jax.Array:
        """The answer of `until`."""
        answer = self(stepper, state)
        if not isinstance(answer, jax.Array) or answer.size != 1 or answer.dtype != bool:
            raise TypeError(
                "until must return one boolean, such as method.error(state) < 1e-6, got "
                f"{jax.tree.map(jax.typeof, answer)}."
            )
        return answer.reshape(())

    def by_name(self, stepper: Stepper, state: PyTree) -> dict[str, jax.Array]:
        """The values as floats. One in a dict has its key for a name, and a lone one `trace`."""
        named = {}
        for path, value in jax.tree.leaves_with_path(self(stepper, state)):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "trace"
            named[name] = value.astype(float)
        return named


def trace_steps(trace_at: TraceAt | None, num_steps: int) -> np.ndarray:
    """The argument `trace_at` as increasing steps of a run of `num_steps`."""
    if trace_at is None or np.isscalar(trace_at) or getattr(trace_at, "ndim", 1) == 0:
        count = DEFAULT_POINTS if trace_at is None else as_count("trace_at", trace_at)
        return _log_spaced(min(count, num_steps), num_steps)
    listed: Any = trace_at.tolist() if hasattr(trace_at, "tolist") else trace_at
    steps = np.array([as_count("A step of trace_at", step) for step in listed], np.int64)
    if not len(steps) or (np.diff(steps) <= 0).any():
        raise ValueError("trace_at must list at least one step, in increasing order, each once.")
    if steps[-1] > num_steps:
        raise ValueError(f"trace_at lists step {steps[-1]:,}, but a run has only {num_steps:,}.")
    return steps


def _log_spaced(count: int, num_steps: int) -> np.ndarray:
    """`count` distinct steps up to the last: every step at first, and then at a constant ratio."""
    if count == 1:
        return np.array([num_steps], np.int64)
    first = np.arange(1, count)
    ratios = (num_steps / first) ** (1 / (count - first))
    wide = first * (ratios - 1) >= 1 - 1e-9  # From here on no two round to the same step.
    start = int(first[np.argmax(wide)])
    rest = np.rint(np.geomspace(start, num_steps, count - start + 1))
    return np.concatenate([np.arange(1, start), rest]).astype(np.int64)
