"""Ready-made problems, with their constants derived from the data."""

from sbmd_jax._base.moved import restore_old_names
from sbmd_jax.models.catalogue import EXAMPLES
from sbmd_jax.models.factorization import nmf
from sbmd_jax.models.games import matrix_game
from sbmd_jax.models.hard import bowl, ramp, staircase, valley, wait
from sbmd_jax.models.hinge import basis_svm, svm
from sbmd_jax.models.linear import coefficients, with_optimum
from sbmd_jax.models.metric import metric_factor, metric_learning
from sbmd_jax.models.oracles import CachedProduct
from sbmd_jax.models.regression import elastic_net, group_lasso, lasso, logistic, robust_regression
from sbmd_jax.models.simplices import portfolio, simplex_coding
from sbmd_jax.models.testbed import noisy_l1, synthetic

restore_old_names()

__all__ = [
    "EXAMPLES",
    "CachedProduct",
    "basis_svm",
    "bowl",
    "coefficients",
    "elastic_net",
    "group_lasso",
    "lasso",
    "logistic",
    "matrix_game",
    "metric_factor",
    "metric_learning",
    "nmf",
    "noisy_l1",
    "portfolio",
    "ramp",
    "robust_regression",
    "simplex_coding",
    "staircase",
    "svm",
    "synthetic",
    "valley",
    "wait",
    "with_optimum",
]
