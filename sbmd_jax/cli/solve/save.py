"""`--out`: the weights, the whole report and a convergence plot, in one folder."""

import csv
import json
import os
import tempfile
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from sbmd_jax.cli.solve.report import FORMAT, plain

_WEIGHTS, _PLOT, _MODEL = FILES = ("weights.csv", "convergence.png", "model.json")


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, or where saving would replace a stranger's file."""
    parent = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise ValueError(f"--out: {parent} is not a folder that can be written. Name another.")
    taken = [name for name in FILES if (folder / name).exists()]
    if taken and not _is_report(folder / _MODEL):
        raise ValueError(
            f"--out would replace {folder / taken[0]}, which is not part of a result of "
            "sbmd solve. Name another folder."
        )


def save(folder: Path, report: dict[str, Any], history: np.ndarray) -> None:
    """Write every file in full before any takes the place of an earlier one."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".sbmd-", dir=folder) as name:
        staging = Path(name)
        _write_weights(staging / _WEIGHTS, report)
        _plot(staging / _PLOT, report, history)
        columns = plain(dict(zip(("steps", "objective", "gap"), history.T, strict=True)))
        record = json.dumps({**report, "history": columns}, allow_nan=False)
        (staging / _MODEL).write_text(record + "\n", encoding="utf-8")
        for name in FILES:
            with (staging / name).open("rb+") as stream:
                os.fsync(stream.fileno())
        for name in reversed(FILES):  # the report first, since it marks the folder as ours
            (staging / name).replace(folder / name)


def _is_report(path: Path) -> bool:
    try:
        return json.loads(path.read_bytes())["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _write_weights(path: Path, report: dict[str, Any]) -> None:
    # The byte-order mark is how Excel recognises UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["feature", "weight", "raw_weight"])
        names = map(_inert, report["features"])
        writer.writerows(zip(names, report["weights"], report["raw_weights"], strict=True))
        if report["intercept"] or report["raw_intercept"]:
            writer.writerow(["(intercept)", report["intercept"], report["raw_intercept"]])


def _inert(name: str | int) -> str | int:
    """A name that no spreadsheet takes for a formula, whichever separator it splits at."""
    if isinstance(name, int):
        return name
    letters, at_start = [], True
    for letter in name:
        if at_start and unicodedata.normalize("NFKC", letter) in ("=", "+", "-", "@"):
            letters.append("'")
        letters.append(letter)
        at_start = letter in ";\t\r\n" or (at_start and (letter.isspace() or letter == '"'))
    return "".join(letters)


def _plot(path: Path, report: dict[str, Any], history: np.ndarray) -> None:
    from matplotlib.figure import Figure  # not pyplot, which keeps state and wants a display

    steps, objective, gap = history.T
    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    axes = figure.subplots()
    curves = {"duality gap": gap, "objective above its last value": objective - objective[-1:]}
    for label, values in curves.items():
        shown = np.isfinite(values) & (values > 0)
        if shown.any():
            axes.semilogy(steps[shown], values[shown], marker=".", label=label)
    if axes.lines:
        axes.legend(frameon=False)
    else:
        axes.text(0.5, 0.5, "no positive gap to show", ha="center", transform=axes.transAxes)
    status = "converged" if report["status"] == "converged" else "not converged"
    axes.set(xlabel="block steps", ylabel="error", title=f"{report['model']}: {status}")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=150)
