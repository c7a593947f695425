"""A report as a model: the columns that it reads, and what it predicts from them."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, softmax

from sbmd_jax.fit.data import Dataset
from sbmd_jax.fit.data.dataset import Schema
from sbmd_jax.fit.solver.solution import for_each_class


class Predictor(NamedTuple):
    """Weights in the file's units. With more than two classes they have a row for each."""

    model: str
    weights: np.ndarray
    intercept: np.ndarray
    classes: list[str | None] | None

    @classmethod
    def of(cls, report: dict) -> "Predictor":
        weights = np.array(report["raw_weights"], float)
        intercept = np.array(report["raw_intercept"], float)
        return cls(report["model"], weights, intercept, report["classes"])

    def predictions(self, data: Dataset) -> dict:
        """Each row's line and prediction, and for classes their scores or probabilities."""
        scores = self._scores(data)
        found = {"rows": len(scores), "lines": data.lines, "predictions": scores}
        if self.classes is not None:
            scores = for_each_class(scores)
            found["predictions"] = [self.classes[k] for k in scores.argmax(axis=1)]
            if self.model == "logistic":
                found["probabilities"] = softmax(log_expit(scores), axis=1)
            else:
                found["scores"] = scores
        return found

    def assess(self, data: Dataset) -> dict:
        """How well it does on this data, or its predictions if that has no target."""
        scores = self._scores(data)
        rows = len(scores)
        with np.errstate(all="ignore"):  # ruin, or a constant target, gives a score of null
            if self.model == "portfolio":
                growth = np.log(scores).mean()
                return {"rows": rows, "final_wealth": np.exp(rows * growth), "log_growth": growth}
            if data.y is None:
                return self.predictions(data)
            if self.classes is not None:
                truth = data.y if len(self.classes) > 2 else data.y > 0
                right = for_each_class(scores).argmax(axis=1) == truth
                return {"rows": rows, "accuracy": right.mean()}
            error = np.mean((scores - data.y) ** 2)
            explained = 1 - error / data.y.var() if np.ptp(data.y) else None
            return {"rows": rows, "rmse": np.sqrt(error), "r2": explained}

    def _scores(self, data: Dataset) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            scores = data.X @ self.weights.T + self.intercept
        if (faults := ~np.isfinite(scores).reshape(len(scores), -1).all(axis=1)).any():
            raise ValueError(f"The prediction for line {data.lines[faults][0]} is beyond float64.")
        return scores


def schema_record(schema: Schema) -> dict:
    """What a report needs, besides its features, for another file to be read alike."""
    numbered = isinstance(schema.columns, range)
    return {
        "libsvm": schema.libsvm,
        "columns": len(schema.columns or ()) if numbered else schema.columns,
        "inputs": list(schema.inputs) if schema.categories else None,
        "categories": [[name, list(levels)] for name, levels in schema.categories.items()],
        "percent": list(schema.percent),
    }


def schema_of(report: dict) -> Schema:
    features = report["features"]
    # The first reports had no such record. In them only LIBSVM has numbers beside a "label".
    numbered = isinstance(features[0], int)
    record = report.get("reading") or {"libsvm": numbered and report["target"] == "label"}
    columns = record.get("columns")
    return Schema(
        inputs=record.get("inputs") or features,
        target=report["target"],
        columns=range(1, columns + 1) if isinstance(columns, int) else columns,
        categories=dict(record.get("categories", ())),
        percent=record.get("percent", ()),
        classes=report["classes"] and tuple(report["classes"]),
        libsvm=record["libsvm"],
    )
