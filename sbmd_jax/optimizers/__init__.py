"""The optax side: optimizers from our geometries, and methods from optimizers."""
