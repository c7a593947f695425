"""`--out`: the weights, the whole report and a convergence plot, in one folder."""

import csv
import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sbmd_jax.fit.cli.flags import TASKS
from sbmd_jax.fit.cli.report import FORMAT, VERSION, each_fit, inert
from sbmd_jax.reports import style
from sbmd_jax.reports.text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WEIGHTS, _PLOT, _MODEL = FILES = ("weights.csv", "convergence.png", "model.json")
_NEEDED = {
    "status",
    "target",
    "classes",
    "features",
    "raw_weights",
    "raw_intercept",
    "preprocessing",
}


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


def save(folder: Path, report: dict[str, Any], histories: list[np.ndarray]) -> None:
    """Write every file in full before any takes the place of an earlier one."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".sbmd-", dir=folder) as name:
        staging = Path(name)
        _write_weights(staging / _WEIGHTS, report)
        _plot(staging / _PLOT, report, histories)
        names = ("steps", "objective", "gap")
        tables = [plain(dict(zip(names, history.T, strict=True))) for history in histories]
        history = tables if len(tables) > 1 else tables[0]
        record = json.dumps({**report, "history": history}, allow_nan=False)
        (staging / _MODEL).write_text(record + "\n", encoding="utf-8")
        for name in FILES:
            with (staging / name).open("rb+") as stream:
                os.fsync(stream.fileno())
        for name in reversed(FILES):  # the report first, since it marks the folder as ours
            (staging / name).replace(folder / name)


def load(place: Path) -> dict[str, Any]:
    """The report in a folder, or in a file of its own such as `--json` prints."""
    path = place / _MODEL if place.is_dir() else place
    if not _is_report(path):
        raise ValueError(f"{place} is not a saved fit. 'sbmd solve --out DIR' makes one.")
    report = json.loads(path.read_bytes())
    if report.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has version {report.get('version')!r}, and this sbmd reads up to {VERSION}. "
            "Upgrade sbmd-jax."
        )
    whole = report.get("model") in TASKS and report.keys() >= _NEEDED
    if not whole or np.shape(report["raw_weights"])[-1:] != (len(report["features"]),):
        raise ValueError(f"{path} is damaged. Fit the model again.")
    return report


def _is_report(path: Path) -> bool:
    try:
        return json.loads(path.read_bytes())["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _write_weights(path: Path, report: dict[str, Any]) -> None:
    # The byte-order mark is how Excel recognises UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        fits = each_fit(report)
        writer.writerow(["class"] * (len(fits) > 1) + ["feature", "weight", "raw_weight"])
        for fit in fits:
            rows = list(zip(fit["features"], fit["weights"], fit["raw_weights"], strict=True))
            if fit["intercept"] or fit["raw_intercept"]:
                rows.append(("(intercept)", fit["intercept"], fit["raw_intercept"]))
            label = [inert(fit["label"])] if "label" in fit else []
            for name, *weights in rows:
                writer.writerow([*label, inert(name) if isinstance(name, str) else name, *weights])


def _plot(path: Path, report: dict[str, Any], histories: list[np.ndarray]) -> None:
    with style.paper():
        figure, axes = style.panels()
        _draw(axes, report, histories)
        figure.savefig(path)


def _draw(axes: "Axes", report: dict[str, Any], histories: list[np.ndarray]) -> None:
    for number, history in enumerate(histories):
        steps, objective, gap = history.T
        curves = {"duality gap": gap, "objective above its last value": objective - objective[-1:]}
        for colour, (name, values) in zip(("C0", "C1"), curves.items(), strict=True):
            shown = np.isfinite(values) & (values > 0)
            if shown.any():
                label = None if number else name + ", for each class" * (len(histories) > 1)
                axes.semilogy(steps[shown], values[shown], ".-", color=colour, label=label)
    if axes.lines:
        axes.legend()
    else:
        axes.text(0.5, 0.5, "no positive gap to show", ha="center", transform=axes.transAxes)
    status = "converged" if report["status"] == "converged" else "not converged"
    axes.set(xlabel="block steps", ylabel="error", title=f"{report['model']}: {status}")
