"""The place of `sbmd_jax.schedules` in the first release, which programs may import from."""

from sbmd_jax.optimizers.rule_schedule import RuleSchedule  # noqa: F401  (pickles name it)
from sbmd_jax.schedules import (
    composite,
    nonconvex,
    nonsmooth,
    strongly_convex,
    strongly_convex_composite,
)

__all__ = ["composite", "nonconvex", "nonsmooth", "strongly_convex", "strongly_convex_composite"]
