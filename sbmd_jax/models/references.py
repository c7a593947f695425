"""The optima of the examples, from solvers that share no code with the methods."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special


def svm_optimum(X: np.ndarray, signs: np.ndarray, l2: float) -> tuple[float, np.ndarray]:
    """The optimum and the weights of an SVM without intercept, by liblinear."""
    from sklearn.svm import LinearSVC

    options = {"fit_intercept": False, "tol": 1e-10, "max_iter": 10**6, "random_state": 0}
    weights = LinearSVC(loss="hinge", C=1 / (l2 * len(X)), **options).fit(X, signs).coef_[0]
    rows = -signs[:, None] * X
    return hinge_optimum(rows, np.ones(len(X)), l2, weights=weights), weights


def metric_optimum(differences: np.ndarray, alike: np.ndarray, l2: float) -> float:
    """The optimum of `metric_learning`: an SVM whose rows are outer products."""
    size, signs = differences.shape[1], np.where(alike, 1.0, -1.0)
    rows = np.einsum("p,pi,pj->pij", signs, differences, differences).reshape(len(signs), -1)

    def project(w: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(w.reshape(size, size))
        return ((vectors * np.maximum(values, 0)) @ vectors.T).ravel()

    return hinge_optimum(rows, 1 - 2 * signs, l2, project=project)


def hinge_optimum(
    rows: np.ndarray,
    offsets: np.ndarray,
    l2: float,
    *,
    project: Callable[[np.ndarray], np.ndarray] = lambda w: w,
    weights: np.ndarray | None = None,
) -> float:
    """The least `mean(max(0, offsets + rows @ w)) + l2 |w|^2 / 2` on a cone, from the dual.

    The gap to the value at `weights`, by default those of the dual solution, certifies it.
    """

    def primal_point(factors: np.ndarray) -> np.ndarray:
        return project(-factors @ rows / (l2 * len(rows)))

    def negated_dual(factors: np.ndarray) -> tuple[float, np.ndarray]:
        w = primal_point(factors)
        return len(rows) * l2 * (w @ w) / 2 - factors @ offsets, -rows @ w - offsets

    found = _minimize(negated_dual, len(rows), 1.0)
    w = primal_point(found.x) if weights is None else weights
    value = np.maximum(offsets + rows @ w, 0).mean() + l2 * (w @ w) / 2
    lower = -found.fun / len(rows)
    return _certified(lower, value - lower)


def elastic_net_fit(X: np.ndarray, y: np.ndarray, l1: float, l2: float) -> tuple[np.ndarray, float]:
    """The weights and the intercept, by scikit-learn's coordinate descent."""
    from sklearn.linear_model import ElasticNet

    fit = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-12, max_iter=10**5).fit(X, y)
    _certified(0.0, fit.dual_gap_)
    return fit.coef_, fit.intercept_


def logistic_fit(X: np.ndarray, signs: np.ndarray, l1: float, l2: float) -> np.ndarray:
    """The weights for no intercept, by L-BFGS-B on their positive and negative parts."""
    rows, size = signs[:, None] * X, X.shape[1]

    def value_and_grad(parts: np.ndarray) -> tuple[float, np.ndarray]:
        w = parts[:size] - parts[size:]
        grad = l2 * w - special.expit(-rows @ w) @ rows / len(rows)
        value = np.logaddexp(0, -rows @ w).mean() + l1 * parts.sum() + l2 * (w @ w) / 2
        return value, l1 + np.concatenate([grad, -grad])

    found = _minimize(value_and_grad, 2 * size, np.inf)
    weights = found.x[:size] - found.x[size:]
    factors = special.expit(-rows @ weights)
    pull = abs(factors @ rows) / len(rows)
    factors *= 1 if l2 else min(1, l1 / pull.max())
    conjugate = np.sum(np.maximum(pull - l1, 0) ** 2) / (2 * l2) if l2 else 0.0
    dual = np.mean(special.entr(factors) + special.entr(1 - factors)) - conjugate
    _certified(found.fun, found.fun - dual)
    return weights


def group_lasso_optimum(X: np.ndarray, y: np.ndarray, l1: float, group_size: int) -> float:
    """For centred data and whole groups, by proximal gradient steps."""
    gram, pull, w = X.T @ X / len(X), X.T @ y / len(X), np.zeros(X.shape[1])
    step = 1 / np.linalg.eigvalsh(gram)[-1]

    def norms(vector: np.ndarray) -> np.ndarray:
        return np.linalg.norm(vector.reshape(-1, group_size), axis=1)

    for _ in range(3000):
        w = w - step * (gram @ w - pull)
        w *= np.repeat(1 - step * l1 / np.maximum(norms(w), step * l1), group_size)
    residual = y - X @ w
    value = np.mean(residual**2) / 2 + l1 * norms(w).sum()
    dual = residual * min(1, l1 / norms(gram @ w - pull).max())
    return _certified(value, value - np.mean(dual * (y - dual / 2)))


def portfolio_optimum(relatives: np.ndarray) -> float:
    """By sequential quadratic programming."""

    def value_and_grad(w: np.ndarray) -> tuple[float, np.ndarray]:
        return -np.log(relatives @ w).mean(), -(1 / (relatives @ w)) @ relatives / len(relatives)

    ones = np.ones(relatives.shape[1])
    simplex: Any = {
        "bounds": optimize.Bounds(0, 1),
        "constraints": optimize.LinearConstraint(ones, 1, 1),
    }
    found = optimize.minimize(
        value_and_grad, ones / len(ones), jac=True, method="SLSQP", tol=1e-15, **simplex
    )
    value, grad = value_and_grad(found.x)
    return _certified(value, grad @ found.x - grad.min())


def simplex_codes(signals: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Exactly, by non-negative least squares.

    For `u = t w` with w on the simplex, the least `|(atoms - s)' u|^2 + (sum(u) - 1)^2` over t
    grows with the residual of w.
    """
    target, ones = np.append(np.zeros(atoms.shape[1]), 1), np.ones(len(atoms))
    codes = np.array([optimize.nnls(np.vstack([(atoms - s).T, ones]), target)[0] for s in signals])
    return codes / codes.sum(axis=1, keepdims=True)


def _minimize(value_and_grad: Callable[[np.ndarray], Any], size: int, upper: float) -> Any:
    """L-BFGS-B on a box from zero to `upper`, until rounding stops it."""
    options, box = {"ftol": 0, "gtol": 1e-10, "maxiter": 5000}, optimize.Bounds(0, upper)
    return optimize.minimize(value_and_grad, np.zeros(size), jac=True, bounds=box, options=options)


def _certified(value: float, gap: float) -> float:
    if not abs(gap) <= 1e-7:
        raise RuntimeError(
            f"The reference solver stopped at a duality gap of {gap:.3g}, so the example's optimum "
            "is not known. Please report this, with your versions of SciPy and scikit-learn."
        )
    return float(value)
