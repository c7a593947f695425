"""Random fits with wild scales, offsets, dependent columns, weights and groups.

cvxpy solves each in well-scaled variables, which it can be trusted with. The objective at its point
is an upper bound on the minimum, so no true certificate may exceed it.
"""

import math
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import sbmd_jax as sbmd


class Case(NamedTuple):
    model: str
    Z: np.ndarray  # multiples of 2^-10, so that X is exact
    scale: np.ndarray  # powers of two
    offset: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    groups: np.ndarray
    l1: np.ndarray  # for each column
    l2: float
    intercept: bool

    @property
    def X(self):
        return (self.Z + self.offset) * self.scale

    def solve(self, form=np.asarray, **options):
        options |= {"sample_weight": self.weight, "l2": self.l2, "intercept": self.intercept}
        if self.model != "svm":
            options["l1"] = self.l1
        if self.model == "group-lasso":
            options["groups"] = self.groups
        return sbmd.solve(self.model, form(self.X), self.y, **options)

    def objective(self, predictions, weights):
        if self.model == "svm":
            losses = np.maximum(0, 1 - self.y * predictions)
        elif self.model == "logistic":
            losses = np.logaddexp(0, -self.y * predictions)
        else:
            losses = (predictions - self.y) ** 2 / 2
        norms = sum(np.linalg.norm((self.l1 * weights)[self.groups == g]) for g in set(self.groups))
        return np.average(losses, weights=self.weight) + norms + self.l2 * weights @ weights / 2

    def objective_of(self, fit):
        scaled = self.scale * fit.weights
        constant = math.fsum([fit.intercept, *(self.offset * scaled)])  # exact, as it may cancel
        return self.objective(self.Z @ scaled + constant, fit.weights)

    def upper_bound(self):
        l1 = self.l1 / self.scale
        ridge = self.l2 / self.scale**2
        free = (l1 < 1e4) & (ridge < 1e8)  # the others are as good as zero
        l1 = np.where(free & (l1 > 1e-10), l1, 0)
        ridge = np.where(free & (ridge > 1e-14), ridge, 0)
        v = cp.Variable(len(free))
        b = cp.Variable()
        p = (self.Z * free) @ v + self.intercept * b
        if self.model == "svm":
            losses = cp.pos(1 - cp.multiply(self.y, p))
        elif self.model == "logistic":
            losses = cp.logistic(-cp.multiply(self.y, p))
        else:
            losses = cp.square(p - self.y) / 2
        penalty = sum(cp.norm2(cp.multiply(l1, v)[self.groups == g]) for g in set(self.groups))
        total = self.weight / self.weight.sum() @ losses + penalty + ridge @ cp.square(v) / 2
        problem = cp.Problem(cp.Minimize(total), [cp.abs(v) <= 1e3, cp.abs(b) <= 1e3])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an inexact point is still a bound
            problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return self.objective(p.value, v.value * free / self.scale)


def draw(model, seed, rows=60, width=9):
    random = np.random.default_rng(seed)

    def chance(probability, *shape):
        return random.random(shape) < probability

    Z = random.normal(size=(rows, width)) + random.choice([0, 1, 5]) * random.normal(size=(rows, 1))
    Z = np.round(Z * 1024) / 1024 * chance(random.choice([0.4, 1]), rows, width)
    if chance(0.4):
        Z[:, 1] = Z[:, 0]
    if chance(0.4):
        Z[:, 4] = Z[:, 2] - Z[:, 3]
    y = Z @ random.normal(size=width)
    y = y / y.std() + random.normal(size=rows)
    intercept = bool(chance(0.7))
    exponents = random.integers(-50, 61, width) * chance(random.choice([0.3, 1]), width)
    groups = random.integers(0, 3, width) if model == "group-lasso" else np.arange(width)
    l1 = random.choice([1e-3, 0.03, 0.2]) * chance(random.choice([0.7, 1]), width)[groups]
    l2 = random.choice([1e-4, 0.1]) * chance(0.9 if model == "svm" else 0.4)
    return Case(
        model=model,
        Z=Z,
        scale=2.0**exponents,
        offset=intercept * chance(0.3, width) * 2.0 ** random.integers(0, 24, width),
        y=np.sign(y) if model in ("svm", "logistic") else y,
        weight=10 ** (random.choice([0, 1, 3]) * random.random(rows)),
        groups=groups,
        l1=l1 * (model != "svm") * (model != "logistic" or chance(0.7)),
        l2=float(l2),
        intercept=intercept,
    )
