"""What a user asks to have recorded along a run."""

from collections.abc import Callable
from typing import Self

from jax.tree_util import Partial

from sbmd_jax._base.arrays import PyTree, as_partial
from sbmd_jax._base.stamps import Stamped
from sbmd_jax.kernel.core import BaseMethod


class Metrics(Stamped):
    """A function of the state."""

    function: Callable[[PyTree], PyTree]

    @classmethod
    def of(cls, trace: Callable[[PyTree], PyTree], state: PyTree) -> Self:
        """From the argument `trace`, for states like this one."""
        # A function such as `method.error` takes the method as data, and so serves its like too.
        if isinstance(owner := getattr(trace, "__self__", None), BaseMethod):
            trace = Partial(trace.__func__, owner)  # type: ignore[attr-defined]
        metrics = cls(as_partial("trace", trace))
        return metrics.stamped("The trace", cls.__call__, metrics, state)

    def __call__(self, state: PyTree) -> PyTree:
        return self.function(state)
