"""A native method's rule as an optax schedule."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.pytree import Struct
from sbmd_jax.kernel.rule import Rule


class RuleSchedule(Struct):
    """A native method's rule, for a horizon. Calling it gives the rule's steps."""

    rule: Rule
    num_steps: int

    def start(self, key: jax.Array) -> Any:
        """The rule's shared state."""
        return self.rule.init(key, jnp.asarray(self.num_steps, int))

    def __call__(self, count: Any) -> jax.Array:
        shared = self.start(jax.random.key(0))

        def stepsize(k: jax.Array) -> jax.Array:
            return jnp.asarray(self.rule.schedule(shared, k)[0].stepsize, float)

        return jnp.vectorize(stepsize)(optax.safe_increment(jnp.asarray(count)))
