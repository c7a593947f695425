"""The place of `sbmd_jax.schedules` in the first release, which programs may import from."""

from sbmd_jax.schedules import (
    RuleSchedule,  # noqa: F401  (pickles name it)
    composite,
    nonconvex,
    nonsmooth,
    strongly_convex,
    strongly_convex_composite,
)

__all__ = ["composite", "nonconvex", "nonsmooth", "strongly_convex", "strongly_convex_composite"]
