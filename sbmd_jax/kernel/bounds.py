"""What the theorems say about a method: its bounds, and the steps that an accuracy takes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, eagerly, is_traced
from sbmd_jax._base.checks import as_count
from sbmd_jax._base.pytree import is_ours, static
from sbmd_jax.kernel.choosing import Chosen
from sbmd_jax.kernel.informed import Adaptive, Greedy
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.orders import Uniform
from sbmd_jax.kernel.rule import Rule, Wrapper
from sbmd_jax.kernel.stepper import BaseMethod
from sbmd_jax.kernel.touched import Touched
from sbmd_jax.problem.gathered import Gathered
from sbmd_jax.problem.oracles import LinearOracle
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory import tails
from sbmd_jax.theory.planning import Plan, make_plan
from sbmd_jax.theory.sampling import Sampling
from sbmd_jax.theory.symbols import NoBoundError, Symbols


class Bounds(BaseMethod):
    """The half of a `Method` that takes no steps."""

    rule: Rule
    order: Uniform
    #: Whether the output is the weighted average, and not that of the rule.
    averaging: bool = static(default=True)

    def bound(self, num_steps: int, x0: PyTree = None) -> float:
        """The theorem's bound on the mean of `error` after a run of `num_steps` from `x0`.

        Raises:
            NoBoundError: If a hypothesis of the theorem fails or a constant is missing.
        """
        symbols, num_steps = self.symbols(x0), as_count("num_steps", num_steps)
        self.rule.check(num_steps)
        return float(self.rule.bound(symbols, num_steps))

    def tail_bound(
        self, num_steps: int, probability: float, x0: PyTree = None, *, theorem: str | None = None
    ) -> float:
        """The error that a run of `num_steps` from `x0` exceeds with at most this probability.

        It is the least of the bounds that apply, and no more than the largest possible error.
        All but Markov's need light tails: `Constants(light_tails=True)` for `nonsmooth` and
        `strongly_convex`, and `light_sigma` and `H` for the composite variants. To learn why a
        theorem does not apply, ask for it by name.

        Args:
            num_steps: The horizon.
            probability: The chance of a larger error, such as 0.01.
            x0: The start; by default the minimiser of the mirror map.
            theorem: One bound alone. `"closed_form"` and `"recursion"` are the sharp ones,
                `"markov"` is `bound / probability`, and `"largest_error"` is the cap. The paper's
                are `"thm2.6a"`, `"cor2.7a"`, `"thm2.6b"` and `"cor2.7b"`, and `"sharp"` is a
                looser `1 / N` bound for `strongly_convex`. For `nonconvex`, `"path"` bounds the
                mean of the errors of all iterates, in place of the output's error.

        Raises:
            NoBoundError: If a hypothesis of the theorem fails or a constant is missing.

        Examples:
            >>> import sbmd_jax as sbmd
            >>> problem = sbmd.Problem(
            ...     sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=4, block_size=1),
            ...     loss=lambda x, batch: (x**2).sum() / 2,
            ...     constants=sbmd.Constants(M=1.0, mu=1.0, light_tails=True),
            ... )
            >>> round(sbmd.strongly_convex(problem).tail_bound(10**4, 1e-9), 2)
            0.04
        """
        return tail_curve(self, num_steps, [probability], x0, theorem=theorem)[0]

    def plan(
        self,
        accuracy: float,
        probability: float | None = None,
        x0: PyTree = None,
        *,
        theorem: str | None = None,
    ) -> Plan:
        """The fewest steps for which `bound`, or `tail_bound` at `probability`, is `<= accuracy`.

        The plan keeps the method's batch size. A `nonconvex` method without one gets the size
        that leaves half of the accuracy to the noise. With a schedule the steps are found to 0.1%.

        Raises:
            NoBoundError: If there is no bound, or it never falls to `accuracy`.

        Examples:
            >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
            >>> problem = sbmd.Problem(
            ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
            ...     block_grad=lambda x, i, batch: jnp.cos(x[i]) + batch,
            ...     sample=jax.random.normal,
            ...     constants=sbmd.Constants(L=1.0, sigma=1.0, Delta=2.0),
            ... )
            >>> sbmd.nonconvex(problem).plan(accuracy=0.125)
            Plan(num_steps=128, batch_size=32)
        """
        accuracy = tails.as_accuracy(accuracy)
        if probability is None and theorem is not None:
            raise ValueError("theorem names a tail bound, so it needs a probability too.")

        size, varies = self.mini_batch.size, self.mini_batch.schedule is not None

        def bound(num_steps: int, batch_size: int | None) -> float:
            mini_batch = MiniBatch.of(batch_size, self.mini_batch.samples)
            method = self if varies else self._replace(mini_batch=mini_batch)
            if probability is None:
                return method.bound(num_steps, x0)
            return method.tail_bound(num_steps, probability, x0, theorem=theorem)

        return make_plan(
            bound,
            accuracy,
            size,
            closed_form=self.rule.closed_form and not varies,
            has_floor=self.rule.has_noise_floor and not varies,
        )

    def symbols(self, x0: PyTree = None) -> Symbols:
        """The constants for a bound, unless the method is outside every theorem."""
        if is_traced(self, x0):
            raise TypeError("Bounds are computed in float64 NumPy. Call this outside jit and vmap.")
        if (reason := self.problem.blocks.outside_theory()) is not None:
            raise NoBoundError(reason)
        if self.problem.chain is not None:
            raise NoBoundError("The theorems need independent samples, which a Chain's are not.")
        if self.problem.measure is not None and not self.problem.constants.saddle:
            raise NoBoundError(
                "The theorems bound the excess objective, and not the problem's own error=."
            )
        if self.mini_batch.samples != "random":
            raise NoBoundError("Cyclic and shuffled samples carry no bound. Use samples='random'.")
        sampling = sampling_of(self.problem, self.order, self.mini_batch)
        if sampling.order == "in turn":
            raise NoBoundError("Cyclic and shuffled orders carry no bound. Use order='random'.")
        if sampling.order == "own":
            raise NoBoundError("No theorem here covers an Order of your own.")
        if self.problem.measure is not None and (sampling.order != "random" or x0 is not None):
            raise NoBoundError(
                "The bound on the duality gap needs order='random' and the default start."
            )
        _require_known(self.rule, self.problem, sampling)
        if not (self.averaging or self.rule.defines("output") or sampling.order == "greedy"):
            raise NoBoundError("The theorems do not cover the last iterate. Leave out averaging.")
        return Symbols(
            self.problem,
            self.order.probabilities,
            self.mini_batch.least,
            None if x0 is None else self.problem.blocks.feasible(x0, "x0"),
            NoBoundError,
            None if self.mini_batch.schedule is None else self.mini_batch.sizes,
            sampling,
        )


def sampling_of(problem: Problem, order: Uniform, mini_batch: MiniBatch) -> Sampling:
    """What the theorems need to know of an order."""
    if isinstance(order, Touched):
        chances = 1.0 if order.chances is None else order.chances
        size = _most_touched(problem, order, mini_batch.size or 1)
        return Sampling("touched", size, chances, _weighed_ridge(problem, order))
    size = order.blocks_per_step
    if isinstance(order, Chosen):
        names = {Greedy: "greedy", Adaptive: "adaptive"}
        return Sampling(names.get(type(order.order), "own"), size)
    return Sampling("random" if order.independent or size == order.num_blocks else "in turn", size)


def _most_touched(problem: Problem, order: Touched, batch_size: int) -> int:
    oracle = problem.oracle
    if not isinstance(oracle, Gathered):
        return min(order.num_blocks, batch_size * (order.most or order.num_blocks))
    named = jax.eval_shape(lambda: oracle.ids_by_family(problem.example_batch()))
    return sum(
        family.count if ids is None else min(family.count, batch_size * ids.size)
        for family, ids in zip(problem.blocks.families, named, strict=True)
    )


def _weighed_ridge(problem: Problem, order: Touched) -> jax.Array | None:
    """The strengths of a sparse model's ridge, which acts only on the touched blocks."""
    if order.most is None or not isinstance(problem.oracle, LinearOracle):
        return None
    with eagerly():
        ridge = jax.vmap(problem.oracle.ridge_of)(jnp.arange(order.num_blocks))
    return ridge if is_traced(ridge) or np.asarray(ridge).any() else None


def _require_known(rule: Rule, problem: Problem, sampling: Sampling) -> None:
    """Raise if a user's own bound may not have been written for this setting."""
    while isinstance(rule, Wrapper) and is_ours(type(rule)):
        rule = rule.rule
    if is_ours(type(rule).bound) and is_ours(type(rule).tail_bounds):
        return
    name = type(rule).__name__
    if problem.measure is not None:
        raise NoBoundError(f"The bound of {name} is taken to be on the excess objective.")
    if sampling.order != "random":
        raise NoBoundError(f"The bound of {name} is taken to be for order='random'.")
    if sampling.size > 1 and not rule.bound_covers_sets:
        raise NoBoundError(
            f"The bound of {name} is taken to be for one block a step. If it reads "
            "symbols.blocks_per_step and holds for sets, set bound_covers_sets = True in the class."
        )


def tail_curve(
    method: Bounds,
    num_steps: int,
    probabilities: Sequence[float],
    x0: PyTree = None,
    *,
    theorem: str | None = None,
) -> list[float]:
    """`Method.tail_bound` at each of these probabilities, for little more than the cost of one."""
    probabilities = [tails.as_probability(probability) for probability in probabilities]
    if theorem is not None and theorem not in tails.THEOREMS:
        names = ", ".join(map(repr, tails.THEOREMS))
        raise ValueError(f"theorem must be one of {names}; got {theorem!r}.")
    symbols, num_steps = method.symbols(x0), as_count("num_steps", num_steps)
    method.rule.check(num_steps)

    def at(probability: float) -> float:
        def markov() -> float:
            return float(symbols.kept(method.rule.bound, num_steps)) / probability

        if theorem == "markov":
            return markov()
        bounds = {**method.rule.tail_bounds(symbols, num_steps, probability)}
        bounds.setdefault("markov", markov)
        return tails.least(bounds) if theorem is None else tails.named(bounds, theorem)

    return [at(probability) for probability in probabilities]
