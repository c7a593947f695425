"""`solve` behind scikit-learn's interface, for its pipelines, searches and scorers.

The parameters are those of `sbmd_jax.solve`, and so are the objectives: each loss is a mean.

Examples:
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sbmd_jax.estimators import Lasso
    >>> search = GridSearchCV(Lasso(), {"l1": [0.01, 2.0]}).fit(*load_diabetes(return_X_y=True))
    >>> search.best_params_, search.best_estimator_.solutions_[0].status
    ({'l1': 0.01}, 'converged')
"""

from sbmd_jax.fit.estimators import GroupLasso, Lasso, LinearSVC, LogisticRegression

__all__ = ["GroupLasso", "Lasso", "LinearSVC", "LogisticRegression"]
