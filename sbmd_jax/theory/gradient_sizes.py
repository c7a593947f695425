"""What stands for M in Algorithm 1, once a penalty, a ridge or the order is counted.

A penalty is paid for in one of two ways (Theorem 6 of docs/proofs.md): its slope joins the
gradient, or its value joins the potential that the proof telescopes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, eagerly
from sbmd_jax._base.numerics import norm
from sbmd_jax._base.pytree import definer, is_ours
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.overrides import constants_of
from sbmd_jax.penalties import Penalty
from sbmd_jax.penalties.norms import NormPenalty
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.theory.symbols import NoBoundError, Symbols


class GradientSize(NamedTuple):
    """A mean square for each block's gradient, and what it adds to the potential.

    Attributes:
        M: Each block's root mean square.
        first: The added potential at the start.
        largest: Its largest value on the set, which may be infinite.
        keeps_mu: Whether f keeps its strong convexity.
    """

    M: Any
    first: float = 0.0
    largest: float = 0.0
    keeps_mu: bool = True


class _Penalties(NamedTuple):
    """For each block; infinite where nothing is known.

    Attributes:
        slope: The Lipschitz constant of its penalty on its set.
        excess: How far that penalty is above its minimum at the start.
        length: The Euclidean length of the start.
        radius: For a Euclidean geometry, the largest length on the set.
    """

    slope: Any
    excess: Any
    length: Any
    radius: Any


def gradient_sizes(symbols: Symbols) -> list[GradientSize]:
    """Each is enough for a bound on the mean, so the least of their bounds holds."""
    M = oracle_size(symbols)
    if not is_penalised(symbols) and symbols.sampling.ridge is None:
        return [GradientSize(M)]
    if symbols.sampling.order == "adaptive":
        raise NoBoundError("With a penalty, order='adaptive' has no bound.")
    slope, excess, length, radius = _penalties(symbols)
    with np.errstate(invalid="ignore"):
        highest = excess + np.where(slope > 0, slope * symbols.diameter, 0)
    if symbols.sampling.order != "touched":
        first, largest = (symbols.total(symbols.over_p(value)) for value in (excess, highest))
        return [GradientSize(M + slope), GradientSize(M, first, largest)]

    chances = symbols.array(symbols.sampling.chances)
    low, high = _ridge(symbols)

    def weighed(values: Any) -> float:
        return float(_over(values, chances).sum())

    # The kernel's step takes the least ridge of a block's entries implicitly, as a penalty.
    as_penalty = GradientSize(
        M + _over(_times(high - low, radius), chances**0.5),
        weighed(excess + low * length**2 / 2),
        weighed(highest + _times(low, radius**2) / 2),
        keeps_mu=symbols.sampling.ridge is None,
    )
    # It is also a plain step along the whole ridge, with 1 / gamma raised by the least ridge.
    raised = _over(low, chances)
    in_gradient = GradientSize(
        M + _over(slope + _times(high, radius), chances**0.5),
        float(symbols.reach(raised)) if raised.any() else 0.0,
        float(_times(raised, symbols.Omega).sum()),
    )
    return [as_penalty, in_gradient]


def plain_size(symbols: Symbols) -> Any:
    """The M with which every bound of Algorithm 1 holds as if there were no penalty."""
    for size in gradient_sizes(symbols):
        if size.first == size.largest == 0 and size.keeps_mu and np.isfinite(size.M).all():
            return size.M
    if symbols.sampling.ridge is not None:
        raise NoBoundError("Touched blocks with a ridge have a bound only with their own weights.")
    raise unknown_slope()


def oracle_size(symbols: Symbols) -> Any:
    """The root mean square of the gradient, times what the order or a saddle point costs."""
    M = symbols.M
    if symbols.has("rms"):
        M = symbols.array(symbols.problem.constants.rms)
    elif symbols.sampling.ridge is not None:  # M counts the ridge, which may have lowered it
        M = M + _times(_ridge(symbols)[1], _penalties(symbols).radius)
    return M * _inflation(symbols)


def tuning_size(symbols: Symbols) -> Any:
    """The M that sets the default steps. Touched blocks need one that counts their zeros."""
    if symbols.sampling.order == "touched" and symbols.has("rms"):
        return oracle_size(symbols)
    return symbols.M * _inflation(symbols)


def penalty_slope(symbols: Symbols) -> Any:
    """The Lipschitz constant of each block's penalty; infinite if it is unknown."""
    return _penalties(symbols).slope if symbols.problem.blocks.penalised else 0.0


def is_penalised(symbols: Symbols) -> bool:
    """Whether there is a penalty, other than one of strength zero."""
    return bool(np.any(penalty_slope(symbols) > 0))


def unknown_slope() -> NoBoundError:
    return NoBoundError(
        "This bound needs the Lipschitz constant of the penalty on the set. Use a built-in "
        "penalty on a bounded Euclidean set, or pass Constants(H=...), which bounds it."
    )


def _inflation(symbols: Symbols) -> Any:
    if symbols.saddle:  # Theorem 9
        return (2 if symbols.inner_product else 2 + 3 * symbols.p) ** 0.5
    return symbols.sampling.stretch**0.5


def _ridge(symbols: Symbols) -> tuple[Any, Any]:
    """The least and the largest strength among each block's entries."""
    if symbols.sampling.ridge is None:
        return symbols.array(0.0), symbols.array(0.0)
    ridge = symbols.array(symbols.sampling.ridge).reshape(symbols.b, -1)
    return ridge.min(axis=1), ridge.max(axis=1)


def _times(factor: Any, size: Any) -> Any:
    """The product, in which zero times infinity is zero."""
    return factor * np.where(factor > 0, size, 0)


def _over(values: Any, chances: Any) -> Any:
    """The quotient, or zero for a block that is never touched, and so starts at its optimum."""
    return np.where(chances > 0, values / np.where(chances > 0, chances, 1), 0)


def _penalties(symbols: Symbols) -> _Penalties:
    return symbols.kept(_measure_penalties)


def _measure_penalties(symbols: Symbols) -> _Penalties:
    with eagerly():
        found = _of_blocks(symbols.problem.blocks, symbols.x0)
    slope, *others = map(symbols.array, found)
    if symbols.has("H"):
        slope = symbols.xp.minimum(slope, symbols.array(symbols.problem.constants.H))
    return _Penalties(slope, *others)


@jax.jit
def _of_blocks(blocks: Blocks, x0: PyTree) -> list[jax.Array]:
    start = blocks.start() if x0 is None else x0
    return [blocks.map_blocks(function, start) for function in (_slope, _excess, _length, _radius)]


def _slope(geometry: Geometry, penalty: Penalty | None, x: jax.Array) -> Any:
    if penalty is None:
        return 0.0
    measurer = definer(geometry, "norm", "dual_norm")
    if not (isinstance(penalty, NormPenalty) and is_ours(type(penalty)) and is_ours(measurer)):
        return math.inf
    l1, group, nuclear, ridge = (
        jnp.asarray(0 if term is None else term, x.dtype) for term in penalty.terms()
    )
    euclidean = group + nuclear * min(x.shape, default=1) ** 0.5
    euclidean += jnp.where(ridge.max() > 0, ridge.max() * _radius(geometry, penalty, x), 0)
    if measurer is not Geometry:
        euclidean = jnp.where(euclidean > 0, jnp.inf, 0)
    # No built-in norm that takes an l1 penalty depends on the signs of the entries.
    return jnp.where(l1.any(), geometry.dual_norm(jnp.broadcast_to(l1, x.shape)), 0) + euclidean


def _excess(_: Geometry, penalty: Penalty | None, x: jax.Array) -> Any:
    if penalty is None:
        return 0.0
    is_nonnegative = isinstance(penalty, NormPenalty) and is_ours(type(penalty))
    return penalty.value(x) if is_nonnegative else math.inf


def _length(_: Geometry, __: Penalty | None, x: jax.Array) -> jax.Array:
    return norm(x)


def _radius(geometry: Geometry, _: Penalty | None, x: jax.Array) -> jax.Array:
    """No point is farther than `sqrt(2 D)` from the minimiser of the mirror map."""
    constants = constants_of(geometry, x.shape)
    reach = jnp.minimum(constants.diameter, jnp.sqrt(2 * constants.D))
    return norm(geometry.start(x.shape, x.dtype)) + reach
