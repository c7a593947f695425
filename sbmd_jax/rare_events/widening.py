"""Importance sampling of single draws, for errors that hang on one step.

Between two checkpoints a share of the particles has one *wide* step, whose draws come from a law
with far more mass at the extremes. Every particle is then weighted by its density over that of the
whole mixture. The weight is at most `1 / (1 - share)`, so widening does little harm where it is not
needed (Hesterberg, 1995, "Weighted average importance sampling and defensive mixture
distributions").

A wide step is one of four kinds:

- *far*: one variate is uniform on `[-reach, reach]`. This finds a heavy tail's one huge draw.
- *central*: one variate is log-uniformly near zero, for samplers that divide by a draw.
- *scaled*: all variates are multiplied by one factor, for a step that is large as a whole.
- *row*: one row of the batch is drawn with a chance of about one over the rank of its influence, so
  that the most influential ten, hundred, thousand and so on are equally likely.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbmd_jax._base import variates
from sbmd_jax._base.arrays import PyTree, take
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.kernel.stepper import Stepper
from sbmd_jax.problem.samples import draw_row

#: How often a wide step of the variates is of each kind.
_FAR, _CENTRAL, _SCALED = 0.4, 0.1, 0.5
#: In the place of a variate's number, or of a row's place in the batch.
ALL, NONE = -1, -2
#: A row stands out if its influence is this many times the root mean square.
_OUTLYING = 4.0
_GOLDEN = (5**0.5 - 1) / 2
#: The logarithm of a number that float32 can still sum many times.
_LOG_HUGE = 70.0


class WideSteps(NamedTuple):
    """Each particle's wide step, or one particle's.

    Attributes:
        step: The number of steps before it; -1 if there is none.
        variate: The variate that is replaced, or `ALL` if all are scaled.
        value: Its value.
        place: The place in the batch of the row that is replaced.
        row: That row, counted from 0.
    """

    step: Any
    variate: Any
    value: Any
    place: Any
    row: Any


def no_wide_steps(shape: tuple[int, ...]) -> WideSteps:
    step, variate, place, row = (np.full(shape, n) for n in (-1, NONE, NONE, 0))
    return WideSteps(step, variate, np.zeros(shape), place, row)


class Widener(Struct):
    """The wide law of one sampler.

    Attributes:
        spacings: For each variate, the spacing of the values of its uniform draw, or else 0.
        gamma_tables: What `variates.from_variates` needs.
        reach: The largest value of a far variate. A central one is at least `exp(-reach^2 / 2)`.
        rows: The sampler's rows, if it has any.
        row_share: How often a wide step replaces a row.
        ranked_rows: The rows, the most influential first.
        row_ratios: For each row, its chance as a replacement over its plain chance.
    """

    spacings: Any
    gamma_tables: tuple[Any, ...]
    reach: float
    rows: variates.RowDraws | None = static(default=None)
    row_share: float = 0.0
    ranked_rows: Any = None
    row_ratios: Any = None

    @classmethod
    def of(cls, survey: variates.Survey, num_steps: int, probability: float) -> Self:
        """One that reaches every variate which a run draws with more than this probability."""
        from scipy.special import ndtri

        rarest = probability / (100 * num_steps * max(len(survey.spacings), 1))
        reach = min(-float(ndtri(rarest)), variates.LARGEST - 0.5)
        widener = cls(survey.spacings, survey.gamma_tables, reach, survey.rows)
        return widener if survey.rows is None else widener.aimed(np.ones(survey.rows.size))

    def aimed(self, influences: np.ndarray) -> Self:
        """One that favours the rows of large influence.

        If no row stands out, none is widened: that would only take particles from the splitting.
        """
        count, ranked = len(influences), np.argsort(-influences).astype(np.int32)
        ratios = np.empty(count, np.float32)
        ratios[ranked] = count * np.log1p(1 / np.arange(1, count + 1)) / np.log1p(count)
        with np.errstate(over="ignore"):
            are_alike = influences.max() <= _OUTLYING * np.sqrt(np.mean(influences**2)) < np.inf
        share = 0.0 if are_alike else 0.5 if self.num_variates else 1.0
        return self._replace(row_share=share, ranked_rows=ranked, row_ratios=ratios)

    @property
    def num_variates(self) -> int:
        return len(self.spacings)

    # On the host, for all particles

    @property
    def is_idle(self) -> bool:
        return not self.num_variates and not self.row_share

    def plan(
        self, rng: np.random.Generator, shape: tuple[int, int], steps: range, share: float
    ) -> WideSteps:
        """A wide step among `steps` for this share of replicates x particles."""
        wide = no_wide_steps(shape)
        if self.is_idle:
            return wide
        # Neighbours have like scores. A lattice widens an even share of every neighbourhood, so
        # that none gains or loses weight by chance.
        lattice = rng.random((shape[0], 1)) + _GOLDEN * np.arange(shape[1])
        lattice = (lattice - np.floor(lattice)).ravel() / share
        step, variate, value, place, row = (column.reshape(-1) for column in wide)
        chosen = np.flatnonzero(lattice < 1)
        step[chosen] = rng.integers(steps.start, steps.stop, len(chosen))

        is_row = lattice[chosen] < self.row_share
        if len(at := chosen[~is_row]):
            kind = (lattice[at] - self.row_share) / (1 - self.row_share)
            signed = rng.uniform(-1, 1, len(at))
            central = np.sign(signed) * np.exp(-np.abs(signed) * self.reach**2 / 2)
            one = rng.integers(self.num_variates, size=len(at))
            variate[at] = np.where(kind < _FAR + _CENTRAL, one, ALL)
            value[at] = np.where(kind < _FAR, self.reach * signed, central)
        if self.rows is not None and len(at := chosen[is_row]):
            ranks = np.expm1(rng.random(len(at)) * np.log1p(self.rows.size)).astype(int)
            row[at] = self.ranked_rows.take(ranks, mode="clip")
            place[at] = rng.integers(self.rows.places, size=len(at))
        return wide

    def weights(self, mean_ratio: np.ndarray, share: float) -> np.ndarray:
        """The factor on each particle's weight, from the mean of its steps' density ratios."""
        return np.ones_like(mean_ratio) if self.is_idle else 1 / (1 - share + share * mean_ratio)

    def at_resolution(self, wide: WideSteps) -> np.ndarray:
        """Who drew a uniform number that is the last one before 0, 1 / 2 or 1."""
        from scipy.special import ndtr

        found, at = np.zeros(wide.step.shape, bool), wide.variate >= 0
        if np.any(self.spacings):
            tail = ndtr(-np.abs(wide.value[at]))
            found[at] = np.minimum(tail, 0.5 - tail) < self.spacings[wide.variate[at]]
        return found

    # Traced, for one step of one particle

    def batch(
        self, sample: variates.Sampler, key: jax.Array, step: jax.Array, wide: WideSteps
    ) -> tuple[PyTree, jax.Array]:
        """The batch, and the density of its draws in a wide step over that in a plain one."""
        is_wide = step == wide.step
        z = jax.random.normal(key, (self.num_variates,))
        if self.num_variates:
            z = jnp.where(is_wide & (wide.variate == ALL), self._variance**0.5 * z, z)
            z = jnp.where(is_wide & (wide.variate == jnp.arange(len(z))), wide.value, z)
            z = jnp.clip(z, -variates.LARGEST, variates.LARGEST)
        ratios: list[jax.Array] = []

        def replace_row(number: int, drawn: jax.Array) -> jax.Array:
            if self.rows is None or not self.rows.draws[number]:
                return drawn
            places = sum(map(len, ratios)) + jnp.arange(drawn.size).reshape(drawn.shape)
            is_here = is_wide & ((wide.place == ALL) | (wide.place == places))
            rows = jnp.where(is_here, wide.row, drawn.astype(int) - self.rows.low)
            ratios.append(jax.vmap(lambda row: take(self.row_ratios, row))(rows.ravel()))
            return (self.rows.low + rows).astype(drawn.dtype)

        # The variates took the first hashes of `key`, so the other draws get its last.
        own_key = jax.random.fold_in(key, np.uint32(2**32 - 1))
        batch = variates.from_variates(sample, own_key, z, self.gamma_tables, replace_row)
        ratio = self._density_ratio(z) if self.num_variates else jnp.zeros(())
        if ratios:
            ratio = (1 - self.row_share) * ratio + self.row_share * jnp.concatenate(ratios).mean()
        return batch, ratio

    @property
    def _variance(self) -> float:
        """Of a scaled variate. It moves the sum of squares by seven standard deviations."""
        return 1 + 7 * (2 / self.num_variates) ** 0.5

    def _density_ratio(self, z: jax.Array) -> jax.Array:
        size, depth = jnp.abs(z), self.reach**2 / 2
        far = jnp.where(size <= self.reach, _FAR / (2 * self.reach), 0)
        is_central = (size <= 1) & (size >= jnp.exp(-depth))
        central = jnp.where(is_central, _CENTRAL / (2 * depth * size), 0)
        single = (far + central) * (2 * np.pi) ** 0.5 * jnp.exp(jnp.minimum(z**2 / 2, _LOG_HUGE))
        log_scaled = ((1 - 1 / self._variance) * z**2 - np.log(self._variance)).sum() / 2
        return single.mean() + _SCALED * jnp.exp(jnp.minimum(log_scaled, _LOG_HUGE))


def sampler_of(stepper: Stepper) -> variates.Sampler:
    """The stepper's `sample`, in which `variates` can find the rows of a finite sum."""

    def is_rows(part: Any) -> bool:
        return isinstance(part, Partial) and part.func is draw_row

    def marked(part: Any) -> Any:
        return Partial(_marked_row, *part.args) if is_rows(part) else part

    # An object that is no pytree keeps its problem out of the reach of `tree.map`.
    if not hasattr(stepper.method, "sample") and is_rows(stepper.method.problem.sample):
        return marked(stepper.method.problem.sample)
    return jax.tree.map(marked, stepper, is_leaf=is_rows).sample


def _marked_row(num_rows: Any, key: jax.Array) -> jax.Array:
    return sbmd_row(key, 0, num_rows)


@jax.jit
def sbmd_row(key: jax.Array, low: Any, high: Any) -> jax.Array:
    """`draw_row`, under the name `variates.ROW_DRAW`."""
    return low + draw_row(high - low, key)
