"""The examples that `sbmd study` runs: each model on bundled or generated data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sbmd_jax.kernel.method import Method
from sbmd_jax.methods.composite import composite
from sbmd_jax.methods.nonconvex import nonconvex
from sbmd_jax.methods.nonsmooth import nonsmooth
from sbmd_jax.methods.strongly_convex import strongly_convex
from sbmd_jax.methods.strongly_convex_composite import strongly_convex_composite
from sbmd_jax.models import hard, references, regression
from sbmd_jax.models.factorization import nmf
from sbmd_jax.models.games import matrix_game
from sbmd_jax.models.hinge import basis_svm, svm
from sbmd_jax.models.linear import with_optimum
from sbmd_jax.models.metric import metric_learning
from sbmd_jax.models.simplices import portfolio, simplex_coding
from sbmd_jax.models.testbed import noisy_l1, synthetic


class Example(NamedTuple):
    """A method on a problem whose errors can be measured.

    Attributes:
        description: One line about it.
        build: Makes the method.
        num_steps: Horizons that show its rate.
    """

    description: str
    build: Callable[[], Method]
    num_steps: tuple[int, ...]


def _bundled(name: str) -> tuple[np.ndarray, np.ndarray]:
    from sklearn import datasets

    return getattr(datasets, f"load_{name}")(return_X_y=True)


def _standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    X, y = _bundled("breast_cancer")
    return _standardized(X), 2.0 * y - 1


def _diabetes() -> tuple[np.ndarray, np.ndarray]:
    X, y = _bundled("diabetes")
    return _standardized(X), _standardized(y)


def _svm() -> Method:
    (X, y), l2 = _breast_cancer(), 0.1
    optimum, weights = references.svm_optimum(X, y, l2)
    problem = svm(X, y, l2=l2, intercept=False, block_size=10)
    return strongly_convex(with_optimum(problem, optimum, weights=weights))


def _basis_svm() -> Method:
    (X, y), l2 = _breast_cancer(), 0.1
    basis = np.linalg.eigh(X.T @ X)[1][:, -8:]
    optimum, weights = references.svm_optimum(X @ basis, y, l2)
    problem = basis_svm(X, y, basis, l2=l2, intercept=False, block_size=2)
    return strongly_convex(with_optimum(problem, optimum, weights=weights))


def _elastic_net(variant: Callable[..., Method], l1: float, l2: float, **options: Any) -> Method:
    X, y = _diabetes()
    problem = regression.elastic_net(X, y, l1=l1, l2=l2, **options)
    weights, intercept = references.elastic_net_fit(X, y, l1, l2)
    return variant(with_optimum(problem, weights=weights, intercept=intercept))


def _group_lasso() -> Method:
    X, y = _diabetes()
    problem = regression.group_lasso(X, y, l1=0.1, group_size=2)
    return composite(with_optimum(problem, references.group_lasso_optimum(X, y, 0.1, 2)))


def _logistic(variant: Callable[..., Method], l1: float, l2: float, **options: Any) -> Method:
    X, y = _breast_cancer()
    problem = regression.logistic(X, y, l1=l1, l2=l2, intercept=False, sampled=True, **options)
    return variant(with_optimum(problem, weights=references.logistic_fit(X, y, l1, l2)))


def _portfolio() -> Method:
    drifts, volatilities = np.linspace(0, 0.05, 10), np.linspace(0.05, 0.4, 10)
    relatives = np.random.default_rng(0).lognormal(drifts, volatilities, (500, 10))
    problem = portfolio(relatives, sampled=True)
    return nonsmooth(with_optimum(problem, references.portfolio_optimum(relatives)))


def _simplex_coding() -> Method:
    digits = _bundled("digits")[0] / 16
    signals, atoms = digits[16:32], digits[:16]
    codes = references.simplex_codes(signals, atoms)
    return composite(with_optimum(simplex_coding(signals, atoms), solution=codes))


def _metric_learning() -> Method:
    (X, species), l2 = _bundled("iris"), 0.1
    X, pairs = _standardized(X), np.random.default_rng(0).integers(len(X), size=(300, 2))
    alike = species[pairs[:, 0]] == species[pairs[:, 1]]
    problem = metric_learning(X, pairs[alike], pairs[~alike], l2=l2)
    optimum = references.metric_optimum(X[pairs[:, 0]] - X[pairs[:, 1]], alike, l2)
    return strongly_convex(with_optimum(problem, optimum))


def _matrix_game() -> Method:
    return nonsmooth(matrix_game(np.random.default_rng(0).uniform(-1, 1, (30, 20))))


def _nmf() -> Method:
    return nonconvex(nmf(_bundled("digits")[0][:60] / 16, rank=4))


def _robust_regression() -> Method:
    X, y = _diabetes()
    y[::10] += 20
    return nonconvex(regression.robust_regression(X, y, scale=2.0))


def _synthetic(variant: Callable[..., Method], **options: Any) -> Method:
    return variant(synthetic(variant.__name__, **options))


_LONG, _MEDIUM, _SHORT = (1000, 3000, 10_000, 30_000), (300, 1000, 3000, 10_000), (100, 300, 1000)

#: The examples by name.
EXAMPLES: dict[str, Example] = {
    "svm": Example(
        "Hinge-loss SVM with a ridge term on the breast-cancer data, in 3 blocks",
        _svm,
        (*_LONG, 100_000),
    ),
    "basis-svm": Example(
        "The SVM over 8 principal axes of the breast-cancer data, with a cached product",
        _basis_svm,
        _LONG,
    ),
    "lasso": Example(
        "Lasso on the diabetes data, with exact gradients from a cached residual",
        partial(_elastic_net, composite, 0.05, 0.0),
        _MEDIUM,
    ),
    "elastic-net": Example(
        "Elastic net on the diabetes data, with sampled gradients",
        partial(_elastic_net, strongly_convex_composite, 0.05, 0.5, sampled=True, block_size=4),
        _LONG,
    ),
    "group-lasso": Example(
        "Group lasso on the diabetes data, with exact gradients", _group_lasso, _SHORT
    ),
    "logistic-l1": Example(
        "Sparse logistic regression on the breast-cancer data, with sampled gradients",
        partial(_logistic, composite, 0.05, 0.0, block_size=10),
        _LONG,
    ),
    "logistic-l2": Example(
        "Ridge logistic regression on the breast-cancer data, with sampled gradients",
        partial(_logistic, strongly_convex_composite, 0.0, 0.1, block_size=10),
        _LONG,
    ),
    "portfolio": Example(
        "Log-optimal portfolio of 10 simulated assets, one sampled period a step", _portfolio, _LONG
    ),
    "simplex-coding": Example(
        "16 handwritten digits as convex mixtures of 16 others", _simplex_coding, _MEDIUM
    ),
    "metric-learning": Example(
        "A metric for the iris data, on the cone of positive semidefinite matrices",
        _metric_learning,
        _SHORT,
    ),
    "matrix-game": Example(
        "A random zero-sum game of 30 by 20 strategies, whose error is the duality gap",
        _matrix_game,
        _MEDIUM,
    ),
    "nmf": Example("Non-negative factors of 60 handwritten digits (nonconvex)", _nmf, _SHORT),
    "robust-regression": Example(
        "A bounded loss on the diabetes data with outliers (nonconvex)", _robust_regression, _SHORT
    ),
    "noisy-l1": Example(
        "An l1 distance on 100 boxes, with Gaussian noise", lambda: nonsmooth(noisy_l1()), _LONG
    ),
    "noisy-l1-heavy": Example(
        "An l1 distance on 100 boxes, with heavy-tailed noise",
        lambda: nonsmooth(noisy_l1(noise="heavy")),
        _LONG,
    ),
    "ramp": Example(
        "A gentle slope under coin-flip gradients, which nearly attains the tail bound",
        lambda: nonsmooth(hard.ramp()),
        _MEDIUM,
    ),
    "ramp-composite": Example(
        "The ramp for the composite variant, with a coin added to each gradient",
        lambda: composite(hard.ramp("composite")),
        _MEDIUM,
    ),
    "bowl": Example(
        "A quadratic under coin-flip gradients, which nearly attains the tail bound",
        lambda: strongly_convex(hard.bowl()),
        _MEDIUM,
    ),
    "bowl-composite": Example(
        "The bowl for the composite variant, with a coin added to each gradient",
        lambda: strongly_convex_composite(hard.bowl("strongly_convex_composite")),
        _MEDIUM,
    ),
    "wait": Example(
        "No noise: the error is the wait for the one block that matters",
        lambda: composite(hard.wait()),
        _MEDIUM,
    ),
    "valley": Example(
        "A slope that ends in a flat floor, on the whole space",
        lambda: nonsmooth(hard.valley()),
        _MEDIUM,
    ),
    "staircase": Example(
        "A maximum of entries, whose error at 1,000 steps nearly equals the mean bound",
        lambda: nonsmooth(hard.staircase()),
        _SHORT,
    ),
    **{
        variant.__name__.replace("_", "-"): Example(
            f"A synthetic problem on which {variant.__name__} attains its rate",
            partial(_synthetic, variant, noise_scale=float(variant is not nonconvex)),
            _SHORT if variant is nonconvex else _LONG,
        )
        for variant in (nonsmooth, strongly_convex, composite, strongly_convex_composite, nonconvex)
    },
}
