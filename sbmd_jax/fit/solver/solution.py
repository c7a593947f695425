"""The result of `solve`, and its predictions."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sbmd_jax._base.matrices import Matrix, as_matrix, column_names
from sbmd_jax.reports import tables

#: The most weights that a table lists.
_MOST_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Solution(tables.ShownAsTable):
    """What `solve` found. It prints as its status and a table of its largest weights.

    Attributes:
        weights: A float64 NumPy vector in the order and the units of the columns, with exact zeros.
        intercept: The constant term, or 0.0 if there is none.
        objective: The objective at these weights.
        gap: A duality gap: the minimum is at least `objective - gap`.
        steps: The number of block steps taken.
        status: `"converged"`, `"max_steps"` or `"stalled"`.
        message: The status in a sentence, with a remedy if one is needed.
        history: A row of steps, objective and gap for the start and for each round.
        l1: The penalty on the norms that was used: a number, or an array if one was given.
        l2: The ridge penalty that was used.
        model: The model's name. An old pickle has None here and for `classes`, and predicts scores.
        classes: The labels that stand for -1 and +1, or None if the model has no classes.
        feature_names: The names of the columns if `X` was a data frame with names, or None.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> fit = sbmd.solve("logistic", [[1], [-1]], ["ja", "nein"])
        >>> fit.classes.tolist(), fit.predict([[2], [-3]]).tolist()
        (['ja', 'nein'], ['ja', 'nein'])
        >>> fit.predict_proba([[1]]).round(2)
        array([[0.66, 0.34]])
    """

    weights: np.ndarray
    intercept: float
    objective: float
    gap: float
    steps: int
    status: str
    message: str
    history: np.ndarray
    l1: float | np.ndarray
    l2: float
    # Older pickles lack these, and read the defaults.
    model: str | None = None
    classes: np.ndarray | None = None
    feature_names: tuple[str, ...] | None = None

    def _table(self) -> tuple[str, tables.Columns, list[str]]:
        title = (
            f"{self.model or 'Fit'}: {self.status} after {self.steps:,} steps, with objective "
            f"{self.objective:.6g} and duality gap {self.gap:.1e}"
        )
        count = np.count_nonzero(self.weights)
        largest = np.argsort(-np.abs(self.weights), kind="stable")[: min(count, _MOST_ROWS)]
        columns = {
            "column": [self.feature_names[j] if self.feature_names else str(j) for j in largest],
            "weight": tables.numbers(self.weights[largest], "{:.4g}"),
        }
        shown = f", of which these are the largest {_MOST_ROWS}" * int(count > _MOST_ROWS)
        notes = [
            f"Non-zero weights: {count:,} of {len(self.weights):,}{shown}.",
            f"Intercept: {self.intercept:.4g}.",
        ]
        return title, columns, notes if self.status == "converged" else [self.message, *notes]

    def decision_function(self, X: Matrix) -> np.ndarray:
        """`X @ weights + intercept`. A data frame's columns are matched by their names."""
        given = column_names(X)
        if self.feature_names and given and given != self.feature_names:
            if missing := [name for name in self.feature_names if given.count(name) != 1]:
                raise ValueError(
                    f"X needs exactly one column named {missing[0]!r}, as in the fit. To go by "
                    "position, pass X.to_numpy()."
                )
            X = X[list(self.feature_names)]
        X = as_matrix("X", X, by_rows=True, copy=False)
        if X.shape[1] != len(self.weights):
            raise ValueError(f"X has {X.shape[1]:,} columns, and the fit {len(self.weights):,}.")
        return X @ self.weights + self.intercept

    def predict(self, X: Matrix) -> np.ndarray:
        """Each row's class or predicted target, or a portfolio's growth in that period."""
        scores = self.decision_function(X)
        return scores if self.classes is None else self.classes[(scores > 0).astype(int)]

    def predict_proba(self, X: Matrix) -> np.ndarray:
        """A logistic model's probabilities, with a column for each of `classes`."""
        if self.model != "logistic":
            raise ValueError(
                f"Only a logistic fit has probabilities, and this one's model is {self.model}. "
                "Use decision_function for its scores."
            )
        return expit(for_each_class(self.decision_function(X)))


def for_each_class(scores: np.ndarray) -> np.ndarray:
    """Scores with a column for each class. Of two classes, only the second comes with one."""
    return np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
