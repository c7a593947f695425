"""The built-in penalties: sums of the l1, l2 and nuclear norms and a ridge term."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.checks import require_nonnegative
from sbmd_jax._base.numerics import like, norm, shrink, soft_threshold
from sbmd_jax._base.pytree import definer, is_ours, parameter
from sbmd_jax._base.spectral import nuclear_norm, shrink_singular_values
from sbmd_jax.penalties.base import LeafwisePenalty, Penalty, Shape


class Terms(NamedTuple):
    """The factor of each term of a penalty, or None for a term that it lacks."""

    l1: Any = None
    group: Any = None
    nuclear: Any = None
    ridge: Any = None


def terms_of(penalty: Penalty) -> Terms:
    """The terms of a built-in penalty, for a geometry that builds its own step from them."""
    if not isinstance(penalty, NormPenalty):
        raise TypeError(f"{type(penalty).__name__} pairs only with the Euclidean geometry.")
    if not is_ours(definer(penalty, "prox")):
        raise TypeError(
            f"{type(penalty).__name__} defines its own prox, which this geometry's step would "
            "ignore. Pair it with Euclidean, Box or Ball."
        )
    return penalty.terms()


def absorb_ridge(
    penalty: Penalty | None, x: jax.Array, stepsize: jax.Array
) -> tuple[jax.Array, Terms]:
    """The point and the thresholds of the same prox problem without its ridge term.

    Completing the square divides both by `1 + stepsize * ridge`, whatever the feasible set.
    """
    if penalty is None:
        return x, Terms()
    return _absorb_ridge(terms_of(penalty), x, stepsize)


def _absorb_ridge(terms: Terms, x: jax.Array, stepsize: jax.Array) -> tuple[jax.Array, Terms]:
    if terms.ridge is not None:
        divisor = 1 + stepsize * like(terms.ridge, x)
        x, stepsize = x / divisor, stepsize / divisor
    return x, jax.tree.map(lambda factor: stepsize * like(factor, x), terms._replace(ridge=None))


class NormPenalty(LeafwisePenalty):
    """A penalty given by its `Terms`, from which a geometry can build its own exact step."""

    def terms(self) -> Terms:
        """The factor of each norm."""
        raise NotImplementedError

    def validate(self) -> None:
        for name in self.parameter_ranks(0):
            require_nonnegative(f"{type(self).__name__} {name}", getattr(self, name))

    def _value(self, x: jax.Array) -> jax.Array:
        terms = jax.tree.map(lambda factor: like(factor, x), self.terms())
        total = jnp.zeros((), x.dtype)
        if terms.l1 is not None:
            total += jnp.sum(terms.l1 * jnp.sign(x) * x)  # unlike abs, the subgradient 0 at 0
        if terms.group is not None:
            total += terms.group * norm(x)
        if terms.nuclear is not None:
            total += terms.nuclear * nuclear_norm(x)
        if terms.ridge is not None:
            total += jnp.sum(terms.ridge * x * x) / 2
        return total

    def _prox(self, x: jax.Array, stepsize: jax.Array) -> jax.Array:
        x, thresholds = _absorb_ridge(self.terms(), x, stepsize)
        if thresholds.l1 is not None:
            x = soft_threshold(x, thresholds.l1)
        if thresholds.nuclear is not None:
            x = shrink_singular_values(x, thresholds.nuclear)
        return x if thresholds.group is None else shrink(x, thresholds.group)


class L1(NormPenalty):
    """`sum(strength * |x|)`: the lasso, weighted if `strength` is an array.

    Examples:
        >>> from sbmd_jax.penalties import L1
        >>> print(L1(0.5).prox([2.0, -0.2, -3.0]))
        [ 1.5  0.  -2.5]
    """

    strength: ArrayLike = parameter(rank=None)
    entrywise = True

    def terms(self) -> Terms:
        return Terms(l1=self.strength)


class Ridge(NormPenalty):
    """`sum(strength * x^2) / 2`.

    A vector with an entry for each block gives each block its strength. Any other array weighs the
    entries, which is exact on the whole space, on boxes and on the orthant.

    As a penalty it does not count towards `mu`: the strongly convex rules need it in the loss.

    Examples:
        >>> from sbmd_jax.penalties import Ridge
        >>> print(Ridge(3.0).prox([4.0, -8.0]))
        [ 1. -2.]
    """

    strength: ArrayLike = parameter()
    entrywise = True

    def terms(self) -> Terms:
        return Terms(ridge=self.strength)

    def for_blocks(self, count: int | None) -> Penalty:
        return _weighted(self, Ridge, WeightedRidge, count)


class WeightedRidge(Ridge):
    """The form of `Ridge` whose strength broadcasts against the block."""

    strength: ArrayLike = parameter(rank=None)


class ElasticNet(NormPenalty):
    """`sum(l1 * |x|) + l2 * |x|_2^2 / 2`, where `l1` may be an array of weights.

    Examples:
        >>> from sbmd_jax.penalties import ElasticNet
        >>> print(ElasticNet(l1=1.0, l2=1.0).prox([3.0, 0.5]))
        [1. 0.]
    """

    l1: ArrayLike = parameter(rank=None)
    l2: ArrayLike = parameter()
    entrywise = True

    def terms(self) -> Terms:
        return Terms(l1=self.l1, ridge=self.l2)

    def for_blocks(self, count: int | None) -> Penalty:
        return _weighted(self, ElasticNet, WeightedElasticNet, count)


class WeightedElasticNet(ElasticNet):
    """The form of `ElasticNet` whose `l2` broadcasts against the block."""

    l2: ArrayLike = parameter(rank=None)


def _weighted(penalty: NormPenalty, plain: type, weighted: type, count: int | None) -> Penalty:
    """`penalty` as a `weighted` one, if its ridge strength is an array but not one a block."""
    if type(penalty) is not plain or np.shape(penalty.terms().ridge) in ((), (count,)):
        return penalty
    copy: Penalty = object.__new__(weighted)
    vars(copy).update(vars(penalty))
    return copy


class GroupL2(NormPenalty):
    """`strength * |x|_2`: the group lasso, each block being a group.

    Examples:
        >>> from sbmd_jax.penalties import GroupL2
        >>> print(*GroupL2(2.5).prox(([0.0, 0.0], [3.0, 4.0])))
        [0. 0.] [1.5 2. ]
    """

    strength: ArrayLike = parameter()

    def terms(self) -> Terms:
        return Terms(group=self.strength)


class SparseGroup(NormPenalty):
    """`sum(l1 * |x|) + group * |x|_2`: the sparse-group lasso, each block being a group.

    Examples:
        >>> from sbmd_jax.penalties import SparseGroup
        >>> print(SparseGroup(l1=1.0, group=2.5).prox([4.0, 5.0, 0.5]))
        [1.5 2.  0. ]
    """

    l1: ArrayLike = parameter(rank=None)
    group: ArrayLike = parameter()

    def terms(self) -> Terms:
        return Terms(l1=self.l1, group=self.group)


class Nuclear(NormPenalty):
    """`strength` times the sum of the singular values of a matrix block.

    Examples:
        >>> from sbmd_jax.penalties import Nuclear
        >>> print(Nuclear(2.0).prox([[3.0, 0.0], [0.0, 1.0]]))
        [[1. 0.]
         [0. 0.]]
    """

    strength: ArrayLike = parameter()

    def terms(self) -> Terms:
        return Terms(nuclear=self.strength)

    def check(self, shape: Shape) -> None:
        super().check(shape)
        if len(shape) != 2:
            raise ValueError(f"Nuclear needs a matrix block, got shape {shape}. Reshape the block.")
