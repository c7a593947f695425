"""The classes of `sbmd_jax.estimators`."""

import warnings
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import label_binarize
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from sbmd_jax._base.matrices import Matrix
from sbmd_jax.fit.solver import solve
from sbmd_jax.fit.solver.arguments import Groups
from sbmd_jax.fit.solver.solution import for_each_class

_LAYOUTS = ("csc", "csr")


class _Estimator(BaseEstimator):
    _model: ClassVar[str]

    def __init__(
        self,
        l1: ArrayLike | None = None,
        *,
        l2: float | None = None,
        standardize: bool = False,
        fit_intercept: bool = True,
        tolerance: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.tolerance = tolerance
        self.max_steps = max_steps

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self) -> dict:
        options = self.get_params()
        options["intercept"] = options.pop("fit_intercept")
        return options

    def _solve(self, X: Matrix, targets: list[np.ndarray], sample_weight: ArrayLike | None) -> None:
        options = self._options()
        options.update(sample_weight=sample_weight, progress=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "solve has not converged")
            self.solutions_ = [solve(self._model, X, y, **options) for y in targets]
        for solution in self.solutions_:
            if solution.status != "converged":
                warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)

    def _checked(self, X: Matrix) -> Matrix:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse=_LAYOUTS, reset=False)


class _Regressor(RegressorMixin, _Estimator):
    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Set `coef_`, `intercept_`, and `solutions_`, whose one entry has the certificate."""
        X, target = validate_data(self, X, y, accept_sparse=_LAYOUTS, y_numeric=True)
        self._solve(X, [target], sample_weight)
        self.coef_ = self.solutions_[0].weights
        self.intercept_ = self.solutions_[0].intercept
        return self

    def predict(self, X: Matrix) -> np.ndarray:
        return self._checked(X) @ self.coef_ + self.intercept_


class _Classifier(ClassifierMixin, _Estimator):
    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Set `classes_`, `coef_`, `intercept_`, and `solutions_`, which have the certificates.

        Two classes make one fit. More make one for each class against the rest.
        """
        X, labels = validate_data(self, X, y, accept_sparse=_LAYOUTS)
        check_classification_targets(labels)
        self.classes_ = np.unique(labels)
        if len(self.classes_) < 2:
            raise ValueError(f"y holds only one class, {self.classes_[0]}. A fit needs two.")
        self._solve(X, list(label_binarize(labels, classes=self.classes_).T), sample_weight)
        self.coef_ = np.array([solution.weights for solution in self.solutions_])
        self.intercept_ = np.array([solution.intercept for solution in self.solutions_])
        return self

    def decision_function(self, X: Matrix) -> np.ndarray:
        """A score for each row and class. Of two classes, only the second has one."""
        scores = self._checked(X) @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Matrix) -> np.ndarray:
        best = for_each_class(self.decision_function(X)).argmax(axis=1)
        return self.classes_[best]


class Lasso(_Regressor):
    """Least squares with an l1 penalty, which is scikit-learn's `alpha`, and an optional ridge."""

    _model = "lasso"


class GroupLasso(_Regressor):
    """Least squares with a penalty on each group's norm. By default each column is a group."""

    _model = "group-lasso"

    def __init__(
        self,
        l1: ArrayLike | None = None,
        *,
        l2: float | None = None,
        groups: Groups | None = None,
        group_size: int | None = None,
        standardize: bool = False,
        fit_intercept: bool = True,
        tolerance: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.groups = groups
        self.group_size = group_size
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.tolerance = tolerance
        self.max_steps = max_steps

    def _options(self) -> dict:
        ungrouped = self.groups is None and self.group_size is None
        return super()._options() | ({"group_size": 1} if ungrouped else {})


class LogisticRegression(_Classifier):
    """Logistic regression. scikit-learn's `C` is `1 / (rows * l2)`, and both default to `C = 1`."""

    _model = "logistic"

    def predict_proba(self, X: Matrix) -> np.ndarray:
        """Each class's probability against the rest, scaled so that a row sums to 1."""
        return softmax(log_expit(for_each_class(self.decision_function(X))), axis=1)


class LinearSVC(_Classifier):
    """A linear SVM with the plain hinge loss, and an intercept that is not penalised."""

    _model = "svm"

    def __init__(
        self,
        l2: float | None = None,
        *,
        standardize: bool = False,
        fit_intercept: bool = True,
        tolerance: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.l2 = l2
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.tolerance = tolerance
        self.max_steps = max_steps
