"""Stochastic block mirror descent in JAX."""
