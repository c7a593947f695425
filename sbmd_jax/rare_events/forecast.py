"""Where a run will end, from where it is: linear forecasts, fitted to plain runs.

The features at each checkpoint are regressed on those at the one before, and the fits are chained
back from the end. A direct fit to the final output would have all the later noise in its residual,
and would find little early in a run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

#: With this many runs for each feature all coordinates are fitted jointly, and else each alone.
_RUNS_PER_FEATURE = 16
#: Combinations of the standardised features with less variance than this are rounding errors.
_NEGLIGIBLE = 1e-7
#: A coordinate that hardly moves is measured in this share of the largest standard deviation.
_LEAST_SCALE = 1e-3
#: The place of the iterate among the features. The output comes first.
ITERATE = 1
#: Beyond this many standard deviations all iterates are alike, and all memories. A counter of
#: rare steps goes much further than a sum of many.
_FARTHEST, _FARTHEST_MEMORY = 12.0, 100.0


class Signs(NamedTuple):
    """For each particle, what speaks for a large error at the end.

    Attributes:
        forecast: The error of its expected final output.
        output: That of its output now.
        iterate: That of its iterate.
        distance: How far the iterate's most unusual coordinate is from its mean, in standard
            deviations.
        memory: The same for the other numbers of its state.
    """

    forecast: Any
    output: Any
    iterate: Any
    distance: Any
    memory: Any


class Forecast(NamedTuple):
    """What is expected at one checkpoint.

    Attributes:
        mean: The mean of the features, as features x coordinates.
        slopes: Of the final output on the features, as groups x (features x members) x members.
            The coordinates are one group, or each is its own.
        final: The mean of the final output.
        scale: The standard deviation of each coordinate of the iterate.
        memory_mean: The mean of each of the state's other numbers.
        memory_scale: Its standard deviation.
    """

    mean: Any
    slopes: Any
    final: Any
    scale: Any
    memory_mean: Any
    memory_scale: Any

    def output(self, features: jax.Array) -> jax.Array:
        """The expected final output of one particle."""
        centred = features - self.mean
        if len(self.slopes) == 1:
            return self.final + centred.ravel() @ self.slopes[0]
        return self.final + sum(centred * self.slopes[..., 0].T)

    def distances(self, features: jax.Array, memories: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`Signs.distance` and `Signs.memory`. The iterate of a failed run is the farthest."""
        iterate = jnp.abs(features[ITERATE] - self.mean[ITERATE]) / self.scale
        memory = jnp.nan_to_num(jnp.abs(memories - self.memory_mean) / self.memory_scale)
        return (
            jnp.fmin(iterate.max(), _FARTHEST),
            jnp.fmin(memory.max(initial=0), _FARTHEST_MEMORY),
        )


class Fit:
    """Takes the features of the same runs at one checkpoint after another."""

    def __init__(self) -> None:
        self._means: list[np.ndarray] = []
        self._scales: list[np.ndarray] = []
        self._memories: list[tuple[np.ndarray, np.ndarray]] = []
        self._transitions: list[np.ndarray] = []
        self._previous: np.ndarray | None = None
        self._stops = _StopWatcher()

    def add(self, features: np.ndarray, memories: np.ndarray) -> None:
        """The next checkpoint's runs x features x coordinates, and its runs x other numbers.

        Runs that are not finite sit out.
        """
        self._stops.add(features)
        sound = np.isfinite(features).all(axis=(1, 2))
        self._memories.append(_usual(memories[sound] if sound.any() else memories))
        count = max(int(sound.sum()), 1)
        centred = features.astype(float)
        centred[~sound] = 0
        mean = centred.sum(axis=0) / count
        centred -= mean
        centred[~sound] = 0

        scale = np.sqrt((centred[:, ITERATE] ** 2).sum(axis=0) / count)
        self._means.append(mean)
        self._scales.append(np.maximum(scale, max(_LEAST_SCALE * scale.max(), 1e-30)))
        if len(centred) >= _RUNS_PER_FEATURE * mean.size:
            grouped = centred.reshape(1, len(centred), -1)
        else:
            grouped = np.ascontiguousarray(centred.transpose(2, 0, 1))
        if self._previous is not None:
            self._previous[:, ~sound] = 0
            self._transitions.append(regress(grouped, self._previous))
        self._previous = grouped

    def forecasts(self) -> list[Forecast]:
        """One for each checkpoint, if the last one was the end of the runs."""
        assert self._previous is not None
        groups, _, width = self._previous.shape
        final = self._means[-1][0]
        slopes = np.tile(np.eye(width, len(final) // groups), (groups, 1, 1))
        forecasts = []
        # If diverging runs overflow a forecast, its scores tie, which costs only precision.
        with np.errstate(over="ignore", invalid="ignore"):
            for number in reversed(range(len(self._means))):
                if self._stops.found:  # The output is its own forecast.
                    final = self._means[number][0]
                elif number < len(self._transitions):
                    slopes = self._transitions[number] @ slopes
                parts: tuple[np.ndarray, ...]
                parts = (self._means[number], slopes, final, self._scales[number])
                parts += self._memories[number]
                forecasts.append(Forecast(*(part.astype(jnp.result_type(float)) for part in parts)))
        return forecasts[::-1]


def _usual(memories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the scales. A number that never varied is far as soon as it does."""
    with np.errstate(all="ignore"):
        mean, scale = memories.mean(axis=0, dtype=float), memories.std(axis=0, dtype=float)
    return mean, np.maximum(scale, 1e-4 * np.abs(mean) + 1e-30)


class _StopWatcher:
    """Watches for a method whose output is the iterate until a random step, and then stays.

    That is what `nonconvex` returns, and a linear fit would blur the runs that have stopped.
    """

    def __init__(self) -> None:
        self._before: np.ndarray | None = None
        self._stopped = np.array(False)
        self._possible = True

    @property
    def found(self) -> bool:
        return self._possible and bool(self._stopped.mean() > 0.5)

    def add(self, features: np.ndarray) -> None:
        if not self._possible:
            return
        output = features[:, 0]
        if self._before is not None:
            moved = np.isfinite(output).all(axis=1) & _differ(output, self._before)
            self._possible = not (self._stopped & moved).any()
        self._before = output
        self._stopped = _differ(output, features[:, ITERATE])


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ~np.isclose(first, second, rtol=1e-5, atol=0).all(axis=1)


def regress(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Each group's least-squares `slopes` for `later = earlier @ slopes`."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = np.nan_to_num(earlier.mT @ earlier, posinf=0, neginf=0)
        norms = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))[..., None]
        norms = np.where(norms > 0, norms, np.inf)
        inverse = np.linalg.pinv(gram / norms / norms.mT, _NEGLIGIBLE, hermitian=True)
        return inverse @ (earlier.mT @ later / norms) / norms
