"""What `sbmd solve` reports: one record, printed as JSON or for people."""

import argparse
import math
from typing import Any, TextIO

import numpy as np

from sbmd_jax.cli.solve.scaling import Design
from sbmd_jax.data import Dataset

FORMAT = "sbmd-solve"
VERSION = 1

_WEIGHTS_SHOWN = 15
_SCORE_FORMATS = {
    "accuracy": "accuracy {:.2%}",
    "rmse": "RMS error {:.6g}",
    "r2": "R^2 {:.4f}",
    "final_wealth": "final wealth {:.7g}",
    "log_growth": "log growth {:.6g} a period",
}


def build(
    args: argparse.Namespace,
    train: Dataset,
    test: Dataset | None,
    design: Design,
    solution: Any,
    notes: list[str],
) -> dict[str, Any]:
    """The whole result in plain JSON types."""
    weights, intercept = design.in_file_units(solution.weights, solution.intercept)
    centred = design.centred_intercept(solution.weights, solution.intercept)
    return plain(
        {
            "format": FORMAT,
            "version": VERSION,
            "model": args.model,
            "file": args.file,
            "status": solution.status,
            "message": solution.message,
            "objective": solution.objective,
            "gap": solution.gap,
            "steps": solution.steps,
            "l1": solution.l1,
            "l2": solution.l2,
            "group_size": args.group_size,
            "seed": args.seed,
            "target": train.target,
            "classes": train.classes,
            "features": list(train.features),
            "weights": solution.weights,
            "intercept": centred if args.intercept else 0.0,
            "preprocessing": {
                "prices": train.prices,
                "mean": design.mean,
                "scale": design.scale,
                "offset": design.offset,
            },
            "raw_weights": weights,
            "raw_intercept": intercept,
            "train": _score(train, weights, intercept),
            "test": test and _score(test, weights, intercept),
            "notes": notes,
        }
    )


def plain(value: Any) -> Any:
    """NumPy values as Python ones, with None for the infinities and NaN that JSON lacks."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | float):
        return np.where(np.isfinite(value), np.asarray(value, object), np.array(None)).tolist()
    return value


def describe(report: dict[str, Any]) -> str:
    """The report for people."""
    penalties = [f"{name} = {report[name]:.6g}" for name in ("l1", "l2") if report[name]]
    standardized = report["preprocessing"]["scale"] is not None
    status = "converged" if report["status"] == "converged" else "NOT CONVERGED"
    rows = {
        "model": ", ".join([report["model"], *penalties, *["standardized"] * standardized]),
        "data": f"{report['train']['rows']:,} rows x {len(report['features']):,} features",
        "target": _target(report),
        "status": f"{status} after {report['steps']:,} steps",
        "objective": _figure(report["objective"], ".10g"),
        "gap": f"{_figure(report['gap'], '.2g')} (the most by which the objective can still fall)",
        "train": _scores(report["train"]),
        "test": report["test"] and f"{_scores(report['test'])} on {report['test']['rows']:,} rows",
    }
    summary = [f"{name:<10} {text}" for name, text in rows.items() if text]
    return "\n".join([*summary, "", *_weight_table(report, standardized)])


def show(text: str, stream: TextIO) -> None:
    """Print, even where the terminal's encoding lacks a letter of some name."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _score(data: Dataset, weights: np.ndarray, intercept: float) -> dict[str, Any]:
    prediction = data.X @ weights + intercept
    rows = len(prediction)
    with np.errstate(all="ignore"):  # ruin, or a constant target, gives a score of null
        if data.y is None:
            growth = np.log(prediction).mean()
            return {"rows": rows, "final_wealth": np.exp(rows * growth), "log_growth": growth}
        if data.classes is not None:
            return {"rows": rows, "accuracy": np.mean((prediction > 0) == (data.y > 0))}
        error = np.mean((prediction - data.y) ** 2)
        explained = 1 - error / data.y.var() if np.ptp(data.y) else None
        return {"rows": rows, "rmse": np.sqrt(error), "r2": explained}


def _scores(scores: dict[str, Any]) -> str:
    known = (name for name in _SCORE_FORMATS if scores.get(name) is not None)
    return ", ".join(_SCORE_FORMATS[name].format(scores[name]) for name in known)


def _target(report: dict[str, Any]) -> str | None:
    if report["target"] is None:
        return None
    name = _name(report["target"], "column")
    if report["classes"] is None:
        return name
    low, high = ("any other" if label is None else repr(label) for label in report["classes"])
    return f"{name}: +1 is {high}, -1 is {low}"


def _weight_table(report: dict[str, Any], standardized: bool) -> list[str]:
    weights = np.array(report["weights"], float)
    used = np.flatnonzero(weights)
    largest = used[np.argsort(-np.abs(weights[used]), kind="stable")[:_WEIGHTS_SHOWN]]
    rows = [
        (_name(report["features"][j], "feature"), weights[j], report["raw_weights"][j])
        for j in largest
    ]
    if report["intercept"] or report["raw_intercept"]:
        rows.append(("(intercept)", report["intercept"], report["raw_intercept"]))
    heading = f"{len(used):,} of {len(weights):,} weights are not zero"
    if len(used) > len(largest):
        heading += f"; the {len(largest)} largest follow, and --out or --json gives all"
    table = [(name, _figure(weight, ".6g"), _figure(raw, ".6g")) for name, weight, raw in rows]
    if standardized and table:
        table.insert(0, ("", "standardized", "file's units"))
    width = max((len(row[0]) for row in table), default=0)
    return [heading] + [
        f"  {name:<{width}}  {weight:>13}" + (f"  {raw:>13}" if standardized else "")
        for name, weight, raw in table
    ]


def _name(name: str | int, kind: str) -> str:
    """A name that cannot send control codes to the terminal."""
    if isinstance(name, int):
        return f"{kind} {name}"
    return name if name.isprintable() else repr(name)


def _figure(value: float | None, style: str) -> str:
    return "unknown" if value is None or math.isnan(value) else format(value, style)
