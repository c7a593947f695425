"""Ready-made problems, with their constants derived from the data."""

from sbmd_jax.models.hinge import basis_svm, svm
from sbmd_jax.models.linear import coefficients, with_optimum
from sbmd_jax.models.oracles import CachedProduct
from sbmd_jax.models.regression import elastic_net, group_lasso, lasso, logistic, robust_regression
from sbmd_jax.models.testbed import noisy_l1, synthetic

__all__ = [
    "CachedProduct",
    "basis_svm",
    "coefficients",
    "elastic_net",
    "group_lasso",
    "lasso",
    "logistic",
    "noisy_l1",
    "robust_regression",
    "svm",
    "synthetic",
    "with_optimum",
]
