"""Which samples a step sees: how many it averages, and whether it takes the rows in epochs."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbmd_jax._base.arrays import PyTree, as_partial, eagerly, is_traced
from sbmd_jax._base.checks import as_count, require, require_option
from sbmd_jax._base.integers import shuffled
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.kernel.orders import in_turn
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.problem import Problem

#: One size for all steps, a list whose last entry holds from then on, or a function of the count.
BatchSize = int | Sequence[int] | Callable[[jax.Array], jax.Array] | None

#: Independent draws, or each row of a finite sum once an epoch.
Samples = Literal["random", "shuffled", "cyclic"]

_MOST_SAMPLES = 2**16
_CHUNK = 2**18


class MiniBatch(Struct):
    """A batch of `size` samples, of which a `schedule` may use only the first few.

    Attributes:
        size: The length of a batch's first axis; None for a single sample without that axis.
        schedule: `count ->` the size for the step that follows `count` steps, if sizes vary.
        least: The least size that the schedule gives.
        samples: How the samples are taken.
        num_rows: Those of the finite sum, where shapes or the order of the rows depend on them.
    """

    size: int | None = static(default=None)
    schedule: Callable[[jax.Array], jax.Array] | None = None
    least: int | None = static(default=None)
    samples: Samples = static(default="random")
    num_rows: int | None = static(default=None)

    @classmethod
    def of(cls, batch_size: BatchSize, samples: Samples = "random") -> Self:
        """From a method's arguments."""
        require_option("samples", samples, get_args(Samples))
        sized = cls._of_size(batch_size)
        if samples != "random" and sized.schedule is not None:
            raise ValueError(f"samples={samples!r} needs one batch_size for all steps.")
        return sized._replace(samples=samples)

    @classmethod
    def _of_size(cls, batch_size: BatchSize) -> Self:
        if batch_size is None:
            return cls()
        if not callable(batch_size) and np.ndim(batch_size) == 0:
            size = as_count("batch_size", batch_size)
            return cls(size, None, size)
        expected = f"whole numbers from 1 to {_MOST_SAMPLES:,}"
        if callable(batch_size):
            schedule = as_partial("batch_size", batch_size)
            # Shapes are fixed before the horizon is known, so look as far as any run can go.
            far = np.geomspace(2**16, 2**31 - 2**16, 1024).astype(np.int32)
            sizes = cls(schedule=schedule).sizes(np.concatenate([np.arange(2**16), far]))
            expected += " (cap a growing size with jnp.minimum)"
        else:
            sizes = np.asarray(batch_size)
            if sizes.ndim != 1 or not sizes.size:
                raise ValueError(f"batch_size must list one size a step, got {batch_size!r}.")
            schedule = Partial(_listed, sizes)
        require(
            "batch_size", sizes, lambda n: (n >= 1) & (n <= _MOST_SAMPLES) & (n % 1 == 0), expected
        )
        return cls(int(sizes.max()), schedule, int(sizes.min()))

    def over(self, problem: Problem, asker: str | None = None) -> Self:
        """With the problem's number of rows, if epochs need it, or the `asker` does."""
        if self.samples == "random" and asker is None:
            return self
        asker, count = asker or f"samples={self.samples!r}", problem.num_samples
        if count is None:
            raise ValueError(
                f"{asker} needs a finite sum with no chain. Give Problem num_samples= in place of "
                "sample=, or build the model with sampled=True."
            )
        if is_traced(count) and (count := problem.oracle.exact_passes) is None:  # type: ignore[assignment]
            raise TypeError(f"{asker} needs the number of rows. Build the method outside jit.")
        return self._replace(num_rows=int(count))

    def seed(self, key: jax.Array) -> jax.Array | None:
        """What shuffled rows keep for a whole run."""
        return jax.random.bits(key, (2,), jnp.uint32) if self.samples == "shuffled" else None

    def rows(self, seed: jax.Array | None, steps: jax.Array) -> jax.Array | None:
        """The rows that follow `steps` steps, if they come in epochs. A batch may span two."""
        if self.samples == "random" or self.num_rows is None:
            return None
        epochs, rows = in_turn(steps, self.size or 1, self.num_rows)
        if self.size is None:
            epochs, rows = epochs[0], rows[0]
        return rows if seed is None else shuffled(seed, epochs, rows, self.num_rows)

    def sizes(self, counts: np.ndarray) -> np.ndarray:
        """The samples of the step that follows each of these counts of steps."""
        if self.schedule is None:
            return np.full(len(counts), self.size or 1)
        with eagerly(), advice("batch_size"):
            return np.asarray(jax.vmap(self.schedule)(jnp.asarray(counts)), float)

    def counter(self) -> Callable[[np.ndarray], np.ndarray]:
        """`steps ->` the samples that each of these numbers of steps takes in all."""
        if isinstance(self.schedule, Partial) and self.schedule.func is _listed:
            sizes = np.asarray(self.schedule.args[0], float)
            extra = np.append(0, np.cumsum(sizes - sizes[-1]))
            return lambda steps: steps * sizes[-1] + extra[np.minimum(steps, len(sizes))]

        @functools.lru_cache(1)
        def within(chunk: int) -> np.ndarray:
            return np.append(0, np.cumsum(self.sizes(chunk * _CHUNK + np.arange(_CHUNK))))

        whole = functools.cache(lambda chunk: within(chunk)[-1])

        def samples(steps: int) -> float:
            chunk, rest = divmod(int(steps), _CHUNK)
            return sum(map(whole, range(chunk))) + within(chunk)[rest]

        return np.vectorize(samples, [float])

    def sample(self, sample: Callable[[jax.Array], PyTree], key: jax.Array) -> PyTree:
        if self.size is None:
            return sample(key)
        return jax.vmap(sample)(jax.random.split(key, self.size))

    def fits(self, count: jax.Array) -> jax.Array | bool:
        """Whether the batch holds the samples that the step after `count` steps asks for."""
        if self.schedule is None or self.size is None:
            return True
        return (self.schedule(count) >= 1) & (self.schedule(count) <= self.size)

    def each(
        self, function: Callable[[PyTree], PyTree], batch: PyTree, count: jax.Array
    ) -> tuple[PyTree, jax.Array]:
        """`function(sample)`, stacked for the samples of a batch, and their shares in the mean."""
        if self.size is None:
            return jax.tree.map(lambda leaf: leaf[None], function(batch)), jnp.ones(1)
        size = self.size if self.schedule is None else self.schedule(count)
        return jax.vmap(function)(batch), (jnp.arange(self.size) < size) / size

    def mean(self, function: Callable[[PyTree], PyTree], batch: PyTree, count: jax.Array) -> PyTree:
        """The mean of `function(sample)` over the batch of the step that follows `count` steps."""
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(batch)]
        if self.size is None or not shapes:
            return function(batch)
        if any(shape[:1] != (self.size,) for shape in shapes):
            raise ValueError(
                f"With batch_size={self.size}, batch needs a first axis of that length, "
                f"got {shapes}."
            )
        used = None if self.schedule is None else jnp.arange(self.size) < self.schedule(count)

        def mean(rows: jax.Array) -> jax.Array:
            where = None if used is None else used.reshape(-1, *[1] * (rows.ndim - 1))
            return rows.mean(axis=0, where=where)

        return jax.tree.map(mean, jax.vmap(function)(batch))


def _listed(sizes: np.ndarray, count: jax.Array) -> jax.Array:
    return jnp.asarray(sizes)[jnp.minimum(count, len(sizes) - 1)]
