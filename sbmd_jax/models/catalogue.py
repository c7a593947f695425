"""The examples that `sbmd study` runs: each model on bundled or generated data."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbmd_jax.methods.composite import composite
from sbmd_jax.methods.method import Method
from sbmd_jax.methods.nonconvex import nonconvex
from sbmd_jax.methods.nonsmooth import nonsmooth
from sbmd_jax.methods.strongly_convex import strongly_convex
from sbmd_jax.methods.strongly_convex_composite import strongly_convex_composite
from sbmd_jax.models import references
from sbmd_jax.models.hinge import svm
from sbmd_jax.models.linear import with_optimum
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


def _standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    return _standardized(X), 2.0 * y - 1


def _svm() -> Method:
    (X, y), l2 = _breast_cancer(), 0.1
    optimum, weights = references.svm_optimum(X, y, l2)
    problem = svm(X, y, l2=l2, intercept=False, block_size=10)
    return strongly_convex(with_optimum(problem, optimum, weights=weights))


def _synthetic(variant: Callable[..., Method], **options: object) -> Callable[[], Method]:
    return lambda: variant(synthetic(variant.__name__, **options))


_HORIZONS = (1000, 3000, 10_000, 30_000)

#: The examples by name.
EXAMPLES: dict[str, Example] = {
    "svm": Example(
        "Hinge-loss SVM with a ridge term on the breast-cancer data, in 3 blocks",
        _svm,
        (1000, 3000, 10_000, 30_000, 100_000),
    ),
}
