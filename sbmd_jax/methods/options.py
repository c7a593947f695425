"""Checks on the options that the variants share."""

from typing import Any

import numpy as np

from sbmd_jax._arrays import is_traced
from sbmd_jax._checks import require_positive
from sbmd_jax.methods.orders import Order, checked_probabilities, make_order
from sbmd_jax.methods.setting import Setting


def check_choice(rule: str | None, rules: tuple[str, ...], stepsize: Any, distance: Any) -> None:
    """Refuse an unknown rule, and options that contradict each other."""
    if rule is not None and rule not in rules:
        raise ValueError(f"rule must be one of {', '.join(map(repr, rules))}; got {rule!r}.")
    if stepsize is not None and (rule is not None or distance is not None):
        raise ValueError("stepsize replaces the rule, so leave out rule and distance.")
    if distance is not None:
        require_positive("distance", distance)


def refuse_penalty(setting: Setting, name: str, instead: str) -> None:
    if setting.problem._penalised:
        raise ValueError(
            f"{name} takes no penalty. Use {instead} if f is smooth, or else add the penalty's "
            "subgradient to the oracle."
        )


def uniform_order(name: str, setting: Setting, probabilities: Any, order: str) -> Order:
    """The order of a variant whose theorem holds for uniform draws only."""
    given = checked_probabilities(probabilities, setting.b, order)
    if given is not None and (is_traced(given) or np.ptp(given) > 1e-6 / setting.b):
        raise ValueError(
            f"The theorem behind {name} needs uniform probabilities, so leave them out. "
            "nonsmooth and nonconvex take any."
        )
    return make_order(order, setting.b)


def check_moduli(setting: Setting) -> None:
    """Refuse a modulus of strong convexity that no function with these L can have."""
    if setting.has("L") and setting.has("mu") and not is_traced(setting.L, setting.mu):
        mu, L = float(setting.mu), float(setting.L.min())
        if mu > L * (1 + 1e-6):
            raise ValueError(f"The constant mu = {mu:g} exceeds L = {L:g}. Every L_i is >= mu.")
