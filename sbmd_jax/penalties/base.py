"""What a penalty is, and the adapter for a prox written elsewhere."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.checks import require_nonnegative
from sbmd_jax._base.numerics import as_float, like
from sbmd_jax._base.pytree import Parametrised, parameter, static

Shape = tuple[int, ...]
_OnBlock = Callable[[jax.Array], jax.Array]


def check_parameters(owner: Parametrised, shape: Shape) -> None:
    """Raise ValueError unless each parameter of `owner` is a value for one block of `shape`."""
    for name, rank in owner.parameter_ranks(len(shape)).items():
        found = np.shape(getattr(owner, name))
        broadcasts = name in owner.elementwise_parameters()
        pairs = zip(found[::-1], shape[::-1], strict=False)
        if len(found) > rank or (broadcasts and any(n not in (1, m) for n, m in pairs)):
            expected = "broadcast to it" if broadcasts else f"have {rank} axes"
            raise ValueError(
                f"{type(owner).__name__} {name} has shape {found}, but for one block of shape "
                f"{shape} it must {expected}. Values for each block need `Blocks` or `jax.vmap`."
            )


def refuse_trees(owner: Parametrised, cure: str) -> None:
    """Raise TypeError if a parameter of `owner` is a tree with a value for each leaf."""
    for name in owner.parameter_ranks(0):
        value = getattr(owner, name)
        is_tree = isinstance(value, Mapping) or not jax.tree_util.all_leaves([value])
        if is_tree and not isinstance(value, list | tuple | None):
            kind = type(owner).__name__
            raise TypeError(
                f"{kind} {name} must be a number or an array, got a {type(value).__name__}. For a "
                "value for each leaf, give each its own in the layout: "
                f"jax.tree.map(lambda value: {cure.format(f'{kind}({name}=value)')}, values)."
            )


def call_adapted(function: Callable[..., Any], x: jax.Array, *args: Any) -> jax.Array:
    """A user's `function(x, *args)`, held to the shape and dtype of `x`, and to its NaNs."""
    result = jnp.asarray(function(x, *args), x.dtype)
    if result.shape != x.shape:
        raise ValueError(
            f"{getattr(function, '__name__', function)} must return the shape of its input, "
            f"{x.shape}, got {result.shape}."
        )
    return jnp.where(jnp.isnan(x), x, result)


def _is_array_literal(node: Any) -> bool:
    """Whether `node` is a list of numbers, or a list of such lists that are equally long."""
    if not isinstance(node, list) or not node:
        return False
    if all(map(_is_array_literal, node)):
        return len(set(map(len, node))) == 1
    return all(np.isscalar(item) or getattr(item, "shape", None) == () for item in node)


class Penalty(Parametrised):
    """A convex function of one block (the paper's chi).

    A subclass is a frozen dataclass and a pytree, and defines `value` and `prox` for one array.
    """

    #: Whether it is a sum over the entries, so that `prox` takes a step size for each.
    entrywise: ClassVar[bool] = False

    def __post_init__(self) -> None:
        refuse_trees(self, "Whole(geometry, penalty={})")
        tuples = [name for name in self.parameter_ranks(0) if type(getattr(self, name)) is tuple]
        super().__post_init__()
        if tuples:  # They are arrays now, but may have been meant as a tree.
            self._set(_tuples=tuples)

    def value(self, x: Any) -> jax.Array:
        """The penalty at `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x).")

    def prox(self, x: Any, stepsize: ArrayLike = 1.0) -> Any:
        """The minimiser of `|u - x|^2 / 2 + stepsize * value(u)`."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, stepsize).")

    def check(self, shape: Shape) -> None:
        """Raise ValueError unless the penalty applies to a block of this shape."""
        check_parameters(self.for_blocks(None), shape)

    def for_blocks(self, count: int | None) -> "Penalty":
        """The form of this penalty for `count` blocks, or with None for one that stands alone."""
        return self

    def check_leaves(self, shapes: list[Shape]) -> None:
        """Speak up if a vector that applies entry by entry has one entry for each of the leaves."""
        if len(shapes) < 2 or any(shape[-1:] != (len(shapes),) for shape in shapes):
            return
        for name in self.elementwise_parameters():
            if np.shape(getattr(self, name)) != (len(shapes),):
                continue
            message = (
                f"{type(self).__name__} {name} has one entry for each of the {len(shapes)} leaves, "
                "but a vector weighs the entries of every leaf. Give each leaf a penalty of its "
                "own, with Whole(geometry, penalty=) or jax.tree.map."
            )
            if name in vars(self).get("_tuples", ()):
                raise ValueError(message)
            warnings.warn(message, stacklevel=4)


class LeafwisePenalty(Penalty):
    """A penalty that also takes a pytree, each leaf being a block."""

    def value(self, x: Any) -> jax.Array:
        """The penalty at `x`, summed over its leaves. A list of numbers is one leaf."""
        values: list[jax.Array] = jax.tree.leaves(self._each(self._value, x, if_empty=jnp.sum))
        return sum(values[1:], values[0]) if values else jnp.zeros(())

    def prox(self, x: Any, stepsize: ArrayLike = 1.0) -> Any:
        """The minimiser of `|u - x|^2 / 2 + stepsize * value(u)`, for an array or a pytree."""
        require_nonnegative("stepsize", stepsize)
        if np.ndim(stepsize) and not self.entrywise:
            raise ValueError(f"stepsize must be one number, got shape {np.shape(stepsize)}.")
        return self._each(lambda block: self._prox(block, like(stepsize, block)), x, jnp.asarray)

    def _each(self, function: _OnBlock, tree: Any, if_empty: _OnBlock) -> Any:
        def apply(leaf: Any) -> jax.Array:
            block = as_float(leaf)
            if not block.size:
                return if_empty(block)
            self.check(block.shape)
            return function(block)

        shapes = [jnp.asarray(leaf).shape for leaf in jax.tree.leaves(tree, _is_array_literal)]
        self.for_blocks(None).check_leaves(shapes)
        return jax.tree.map(apply, tree, is_leaf=_is_array_literal)

    def _value(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _prox(self, x: jax.Array, stepsize: jax.Array) -> jax.Array:
        raise NotImplementedError


class Prox(LeafwisePenalty):
    """`strength * function(x)` for any convex function whose prox you have.

    It pairs with the `Euclidean` geometry. Fold any constraint into the operator.

    Args:
        operator: `operator(x, scale)` minimises `|u - x|^2 / 2 + scale * function(u)`.
        function: The function itself, needed only to report objective values.
        strength: A non-negative factor.

    Examples:
        >>> import jax.numpy as jnp
        >>> from sbmd_jax.penalties import Prox
        >>> barrier = Prox(lambda x, scale: (x + jnp.sqrt(x**2 + 4 * scale)) / 2)  # -sum(log x)
        >>> print(barrier.prox([0.0, 3.0], 4.0))
        [2. 4.]
    """

    operator: Callable[[jax.Array, jax.Array], ArrayLike] = static()
    function: Callable[[jax.Array], ArrayLike] | None = static(default=None)
    strength: ArrayLike = parameter(default=1.0)

    def validate(self) -> None:
        if not callable(self.operator):
            raise TypeError(f"Prox operator must be a function (x, scale), got {self.operator!r}.")
        if not (self.function is None or callable(self.function)):
            raise TypeError(
                f"Prox function must be a function of x, got {self.function!r}. "
                "Pass a factor as strength=."
            )
        require_nonnegative("Prox strength", self.strength)

    def _value(self, x: jax.Array) -> jax.Array:
        if self.function is None:
            raise ValueError("This Prox has no value. Pass the penalty itself as function=.")
        return like(self.strength, x) * jnp.asarray(self.function(x), x.dtype)

    def _prox(self, x: jax.Array, stepsize: jax.Array) -> jax.Array:
        return call_adapted(self.operator, x, stepsize * like(self.strength, x))
