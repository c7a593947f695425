"""Small data, and each model beside its objective as cvxpy states it."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from sbmd_jax import models

_rng = np.random.default_rng(0)
N, P = 24, 5
# Uncentred, unevenly scaled, half zeros, and with an empty row and an empty column.
X = (_rng.normal(size=(N, P)) + 0.7) * [1, 2, 0, 0.5, 1] * (_rng.random((N, P)) < 0.6)
X[3] = 0
Y = X @ [1, -0.5, 0, 0, 0.2] + 1.5 + 0.3 * _rng.normal(size=N)
SIGNS = np.where(Y + _rng.normal(size=N) > 1, 1.0, -1.0)
BASIS = _rng.normal(size=(P, 3)) * (_rng.random((P, 3)) < 0.7)
RELATIVES = _rng.lognormal(0, [0.05, 0.2, 0.4, 0.5], (N, 4))
PAIRS = _rng.integers(N, size=(N, 2))
SPARSE = sparse.csr_array(X)


def _linear(loss, l1=0.0, l2=0.0, intercept=True, design=X, group=1):
    w, c = cp.Variable(design.shape[1]), cp.Variable()
    norms = sum(cp.norm(w[j : j + group]) for j in range(0, w.size, group))
    value = loss(design @ w + c) / N + l1 * norms + l2 * cp.sum_squares(w) / 2
    optimum = _solve(value, [] if intercept else [c == 0])
    return optimum, {"weights": w.value, "intercept": c.value if intercept else None}


def _solve(value, constraints):
    return cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)


def _squares(u):
    return cp.sum_squares(u - Y) / 2


def _hinge(u):
    return cp.sum(cp.pos(1 - cp.multiply(SIGNS, u)))


def _logistic(u):
    return cp.sum(cp.logistic(-cp.multiply(SIGNS, u)))


def _portfolio():
    x = cp.Variable(4, nonneg=True)
    return _solve(-cp.sum(cp.log(RELATIVES @ x)) / N, [cp.sum(x) == 1]), {"solution": x.value}


def _coding():
    x = cp.Variable((6, 4), nonneg=True)
    value = cp.sum_squares(x @ X[6:10] - X[:6]) / 12
    return _solve(value, [cp.sum(x, axis=1) == 1]), {"solution": x.value}


def _metric():
    x = cp.Variable((P, P), PSD=True)
    d = [(X[a] - X[b]) @ x @ (X[a] - X[b]) for a, b in PAIRS]
    costs = [cp.pos(v - 1) for v in d[:10]] + [cp.pos(3 - v) for v in d[10:]]
    return _solve(sum(costs) / N + 0.1 * cp.sum_squares(x) / 2, []), {"solution": x.value}


#: name: (the model, its reference solution).
CONVEX = {
    "svm": (
        lambda: models.svm(SPARSE, SIGNS, l2=0.1, block_size=4),
        lambda: _linear(_hinge, l2=0.1),
    ),
    "svm, no intercept": (
        lambda: models.svm(X, SIGNS, l2=2.0, intercept=False, block_size=2),
        lambda: _linear(_hinge, l2=2.0, intercept=False),
    ),
    "basis svm": (
        lambda: models.basis_svm(X, SIGNS, sparse.coo_array(BASIS), l2=0.1, block_size=2),
        lambda: _linear(_hinge, l2=0.1, design=X @ BASIS),
    ),
    "lasso": (lambda: models.lasso(X, Y, l1=0.1), lambda: _linear(_squares, 0.1)),
    "sampled elastic net": (
        lambda: models.elastic_net(X, Y, l1=0.1, l2=0.5, sampled=True, block_size=4),
        lambda: _linear(_squares, 0.1, 0.5),
    ),
    "group lasso": (
        lambda: models.group_lasso(SPARSE, Y, l1=0.1, group_size=2),
        lambda: _linear(_squares, 0.1, group=2),
    ),
    "sampled group lasso": (
        lambda: models.group_lasso(SPARSE, Y, l1=0.1, group_size=3, sampled=True),
        lambda: _linear(_squares, 0.1, group=3),
    ),
    "logistic l1": (
        lambda: models.logistic(X, SIGNS, l1=0.02, block_size=2),
        lambda: _linear(_logistic, 0.02),
    ),
    "sampled logistic l2": (
        lambda: models.logistic(X, SIGNS, l2=0.1, intercept=False, sampled=True),
        lambda: _linear(_logistic, l2=0.1, intercept=False),
    ),
    "portfolio": (lambda: models.portfolio(RELATIVES), _portfolio),
    "sampled portfolio": (lambda: models.portfolio(RELATIVES, sampled=True), _portfolio),
    "coding": (lambda: models.simplex_coding(X[:6], X[6:10]), _coding),
    "Euclidean coding": (
        lambda: models.simplex_coding(SPARSE[:6], SPARSE[6:10], entropy=False),
        _coding,
    ),
    "metric": (lambda: models.metric_learning(SPARSE, PAIRS[:10], PAIRS[10:], l2=0.1), _metric),
}

NONCONVEX = {
    "robust": lambda: models.robust_regression(X, Y, scale=0.5, sampled=True, block_size=3),
    "nmf": lambda: models.nmf(abs(X), rank=2),
    "sparse nmf": lambda: models.nmf(abs(SPARSE), rank=2),
    "KL nmf": lambda: models.nmf(abs(X), rank=2, background=0.5),
}
