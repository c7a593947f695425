"""Methods built on the five variants. `run` and `study` take each of them."""

from sbmd_jax.extensions.gap import Certificate, with_gap
from sbmd_jax.extensions.restarts import composite_restarts
from sbmd_jax.extensions.shrinking import domain_shrinking
from sbmd_jax.extensions.two_phase import two_phase

__all__ = ["Certificate", "composite_restarts", "domain_shrinking", "two_phase", "with_gap"]
