"""The objectives in eager NumPy, their minima by cvxpy, and the public data sets."""

import cvxpy as cp
import numpy as np

from sbmd_jax.data import read


def groups(weights, size):
    return [weights[j : j + size] for j in range(0, weights.shape[0], size)]


def objective(model, X, y, fit, group_size=None):
    p = X @ fit.weights + fit.intercept
    if model == "portfolio":
        return -np.log(p).mean()
    if model in ("svm", "logistic"):
        losses = np.maximum(0, 1 - y * p) if model == "svm" else np.logaddexp(0, -y * p)
    else:
        losses = (p - y) ** 2 / 2
    norms = map(np.linalg.norm, groups(fit.weights, group_size)) if group_size else abs(fit.weights)
    return losses.mean() + fit.l1 * sum(norms) + fit.l2 * fit.weights @ fit.weights / 2


def minimum(model, X, y, l1=0.0, l2=0.0, group_size=None, intercept=True):
    w = cp.Variable(X.shape[1])
    if model == "portfolio":
        problem = cp.Problem(cp.Minimize(-cp.mean(cp.log(X @ w))), [w >= 0, cp.sum(w) == 1])
    else:
        p = X @ w + (cp.Variable() if intercept else 0)
        if model in ("svm", "logistic"):
            margin = cp.multiply(y, p)
            losses = cp.pos(1 - margin) if model == "svm" else cp.logistic(-margin)
        else:
            losses = cp.square(p - y) / 2
        norms = sum(map(cp.norm2, groups(w, group_size))) if group_size else cp.norm1(w)
        problem = cp.Problem(cp.Minimize(cp.mean(losses) + l1 * norms + l2 * cp.sum_squares(w) / 2))
    return problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def load(folder, case):
    """The arguments of `solve` for one entry of optima.json."""
    model = case["problem"].removesuffix("_l1").removesuffix("_l2").replace("_", "-")
    task = {"svm": "classification", "logistic": "classification", "portfolio": "portfolio"}
    options = {}
    if case["file"] == "penguins.csv":
        options = {"target": "sex", "ignore": "species,island,year", "drop_missing": True}
    data = read(folder / case["file"], task.get(model, "regression"), **options)
    X, y = data.X, data.y
    if "ddof" in case.get("preprocessing", ""):
        X = (X - X.mean(axis=0)) / X.std(axis=0)
        y = y if model == "logistic" else y - y.mean()
    names = {"l1": "l1", "lam": "l1", "l2": "l2", "group_size": "group_size"}
    return model, X, y, {names[name]: case[name] for name in names if name in case}
