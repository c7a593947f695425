"""What `sbmd solve` reports: one record, printed as JSON or for people."""

import argparse
import csv
import io
import math
import re
import unicodedata
from typing import Any

import numpy as np

from sbmd_jax.fit.cli.fitting import Fitted
from sbmd_jax.fit.cli.predictor import Predictor, schema_record
from sbmd_jax.fit.data import Dataset
from sbmd_jax.reports.text import plain

FORMAT = "sbmd-solve"
#: The latest version. A report that a reader of version 1 would read rightly says 1.
VERSION = 2

_WEIGHTS_SHOWN = 15
_COEFFICIENTS = ("weights", "intercept", "raw_weights", "raw_intercept")
_SCORE_FORMATS = {
    "accuracy": "accuracy {:.2%}",
    "rmse": "RMS error {:.6g}",
    "r2": "R^2 {:.4f}",
    "final_wealth": "final wealth {:.7g}",
    "log_growth": "log growth {:.6g} a period",
}


def build(
    args: argparse.Namespace, train: Dataset, test: Dataset | None, fitted: Fitted, notes: list[str]
) -> dict[str, Any]:
    """The whole result in plain JSON types."""
    solutions = fitted.solutions
    scaling = fitted.scaling
    message = solutions[0].message
    if len(solutions) > 1:
        pairs = zip(train.classes or (), solutions, strict=True)
        message = " ".join(f"Class {label!r}: {solution.message}" for label, solution in pairs)
    short = [solution.status for solution in solutions if solution.status != "converged"]
    is_plain = len(solutions) == 1 and not (train.schema.categories or train.options.returns)
    report = {
        "format": FORMAT,
        "version": 1 if is_plain else VERSION,
        "model": args.model,
        "file": args.file,
        "status": short[0] if short else "converged",
        "message": message,
        "objective": sum(solution.objective for solution in solutions),
        "gap": sum(solution.gap for solution in solutions),
        "steps": sum(solution.steps for solution in solutions),
        "l1": solutions[0].l1,
        "l2": solutions[0].l2,
        "group_size": args.group_size,
        "groups": fitted.groups,
        "seed": args.seed,
        "target": train.target,
        "classes": train.classes,
        "features": list(train.features),
        **_coefficients(fitted, args.intercept),
        "preprocessing": {
            "prices": train.prices,
            "returns": train.options.returns,
            "mean": scaling and scaling.mean,
            "scale": scaling and scaling.scale,
            "offset": scaling.offset if scaling else 0.0,
        },
        "reading": schema_record(train.schema),
    }
    predictor = Predictor.of(report)
    scores = {"train": predictor.assess(train), "test": test and predictor.assess(test)}
    return plain(report | scores | {"notes": notes})


def _coefficients(fitted: Fitted, has_intercept: bool) -> dict[str, np.ndarray]:
    """The weights and intercepts in both units, with a row for each fit if there are several."""
    scaling = fitted.scaling
    rows = []
    for solution in fitted.solutions:
        raw = (solution.weights, solution.intercept)
        centred = solution.intercept
        if scaling is not None:
            centred = scaling.centred_intercept(*raw) if has_intercept else 0.0
            raw = scaling.to_user(*raw)
        rows.append((solution.weights, centred, *raw))
    columns = zip(_COEFFICIENTS, zip(*rows, strict=True), strict=True)
    return {name: np.array(each if len(rows) > 1 else each[0]) for name, each in columns}


def each_fit(report: dict[str, Any]) -> list[dict[str, Any]]:
    """The report as it stands, or one for each class with that as its `label`."""
    if len(report["classes"] or ()) <= 2:
        return [report]
    return [
        report | {"label": label} | {name: report[name][k] for name in _COEFFICIENTS}
        for k, label in enumerate(report["classes"])
    ]


def describe(report: dict[str, Any]) -> str:
    """The report for people."""
    penalties = [f"{name} = {report[name]:.6g}" for name in ("l1", "l2") if report[name]]
    standardized = report["preprocessing"]["scale"] is not None
    status = "converged" if report["status"] == "converged" else "NOT CONVERGED"
    test = report["test"]
    rows = {
        "model": ", ".join([report["model"], *penalties, *["standardized"] * standardized]),
        "data": f"{report['train']['rows']:,} rows x {len(report['features']):,} features",
        "target": _target(report),
        "status": f"{status} after {report['steps']:,} steps",
        "objective": _figure(report["objective"], ".10g"),
        "gap": f"{_figure(report['gap'], '.2g')} (the most by which the objective can still fall)",
        "train": _scores(report["train"]),
        "test": test and f"{_scores(test) or 'predicted'} on {test['rows']:,} rows",
    }
    lines = [f"{name:<10} {text}" for name, text in rows.items() if text]
    for fit in each_fit(report):
        lines += ["", *_weight_table(fit, standardized)]
    if test and "predictions" in test:
        lines += ["", prediction_table(test, report["classes"])]
    return "\n".join(lines)


def prediction_table(found: dict[str, Any], classes: list[str | None] | None) -> str:
    """`Predictor.predictions` as CSV."""
    heading = ["line", "prediction"]
    columns = [found["lines"], found["predictions"]]
    if classes is not None:
        names = {label: "(other)" if label is None else _name(label, "") for label in classes}
        columns[1] = [inert(names[label]) for label in found["predictions"]]
        key, word = ("scores", "score") if "scores" in found else ("probabilities", "probability")
        heading += [inert(f"{word} of {name}") for name in names.values()]
        columns += zip(*found[key], strict=True)
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows([heading, *zip(*columns, strict=True)])
    return stream.getvalue().removesuffix("\n")


def inert(name: str) -> str:
    """Text that no spreadsheet takes for a formula, whichever separator it splits at."""
    if re.fullmatch(r"[-+]?\d+(\.\d*)?", name):
        return name
    letters = []
    at_start = True
    for letter in name:
        if at_start and unicodedata.normalize("NFKC", letter) in ("=", "+", "-", "@"):
            letters.append("'")
        letters.append(letter)
        at_start = letter in ";\t\r\n" or (at_start and (letter.isspace() or letter == '"'))
    return "".join(letters)


def _scores(scores: dict[str, Any]) -> str:
    known = (name for name in _SCORE_FORMATS if scores.get(name) is not None)
    return ", ".join(_SCORE_FORMATS[name].format(scores[name]) for name in known)


def _target(report: dict[str, Any]) -> str | None:
    if report["target"] is None:
        return None
    name = _name(report["target"], "column")
    if report["classes"] is None:
        return name
    if len(report["classes"]) > 2:
        return f"{name}: each of {len(report['classes'])} classes against the rest"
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
    if "label" in report:
        heading = f"class {report['label']!r}: {heading}"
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
