"""Bounds and plans, in float64. Nothing here takes a step."""
