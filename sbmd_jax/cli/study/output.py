"""Where `sbmd study` saves, and what it adds to the saved runs: a summary and a picture."""

import hashlib
import json
import operator
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from sbmd_jax.reports import style
from sbmd_jax.reports.text import plain
from sbmd_jax.studies import archive
from sbmd_jax.studies.grid import Sweep
from sbmd_jax.studies.record import StudyRecord
from sbmd_jax.studies.request import Request, Subject
from sbmd_jax.studies.results import Study
from sbmd_jax.studies.resuming import mismatch

_DEFAULT = Path("sbmd-study")
_SUMMARY = "summary.json"
_FILES = (
    archive.ARCHIVE,
    _SUMMARY,
    "study.png",
    "curves.png",
    "study.pdf",
    "curves.pdf",
    "table.tex",
)


def checked_folder(out: Path) -> Path:
    """The folder of `--out`, unless a file of ours would replace one that is not."""
    out = out.expanduser()
    if (stranger := _stranger(out)) is not None:
        raise ValueError(
            f"--out would replace {stranger}, which is not part of a study. Name another folder."
        )
    return out


def default_folder(name: str, subject: Subject, request: Request) -> Path:
    """The folder that holds this study; or else the default one or, if that is taken, a new one."""
    record = StudyRecord.empty(subject, request, compared=True, bounds=False)
    own = subfolder(name, json.dumps(record.settings).encode())
    # An upgrade changes the digest in a subfolder's name.
    for folder in (own, _DEFAULT, *sorted(_DEFAULT.glob(f"{name}-{'?' * 8}"))):
        path = folder / archive.ARCHIVE
        if path.exists() and mismatch(record, archive.read(path), subject, request.key) is None:
            return folder
    taken = (_DEFAULT / archive.ARCHIVE).exists() or _stranger(_DEFAULT)
    return own if taken or own.exists() else _DEFAULT


def subfolder(name: str, identity: bytes) -> Path:
    return _DEFAULT / f"{name}-{hashlib.sha256(identity).hexdigest()[:8]}"


def _stranger(out: Path) -> Path | None:
    """A file that has one of our names, in a folder that no study or sweep has used."""
    marks = (archive.ARCHIVE, archive.LOCK, f"*=*/{archive.LOCK}")
    if out.is_dir() and any(any(out.glob(mark)) for mark in marks):
        return None
    return next((out / name for name in _FILES if (out / name).exists()), None)


def report(study: Study, problem: str, seed: int, out: Path) -> dict[str, Any]:
    """The study as JSON values. Lists have an entry a horizon; what is not finite is None."""
    missing, rate, reason = [None] * len(study.num_steps), None, None
    try:
        rate = study.rate()._asdict()
    except ValueError as error:
        reason = str(error)
    return plain(
        {
            "format": "sbmd-study-summary",
            "version": 1,
            "problem": problem,
            "method": study.name,
            "seed": seed,
            "num_seeds": study.num_seeds,
            "measure": study.measure,
            "steps": study.num_steps,
            "passes": study.num_passes,
            "epochs": study.num_epochs,
            "mean_error": study.mean,
            "standard_error": study.standard_error,
            "median_error": study.quantile(0.5).value,
            "percentile_99": study.quantile(0.99).value,
            "num_failed": study.num_failed,
            "bound": missing if study.bound is None else study.bound,
            "bound_reason": study.bound_reason,
            "percentile_99_bound": missing if study.tail_bound is None else study.tail_bound[0.01],
            "tail_bound_reason": study.tail_bound_reason,
            "bound_estimated": study.bound_estimated,
            "rate": rate,
            "rate_reason": reason,
            "curve": _curve(study),
            "out": str(out),
        }
    )


def _curve(study: Study) -> dict[str, Any] | None:
    if not study.traces:
        return None
    errors = np.where(np.isnan(study.traces["error"]), np.inf, study.traces["error"])
    low, median, high = np.quantile(errors, [0.05, 0.5, 0.95], axis=0, method="inverted_cdf")
    return {
        "steps": study.trace_steps,
        "passes": study.trace_passes,
        "epochs": study.trace_epochs,
        "percentile_5": low,
        "median_error": median,
        "percentile_95": high,
    }


def sweep_report(
    sweep: Sweep, best: dict[str, Any] | None, problem: str, seed: int, out: Path
) -> Any:
    """The sweep as JSON values. Lists are nested by the grid's names, and then by horizon."""
    return plain(
        {
            "format": "sbmd-sweep-summary",
            "version": 1,
            "problem": problem,
            "seed": seed,
            "num_seeds": sweep.errors.shape[-2],
            "grid": sweep.grid,
            "steps": sweep.num_steps,
            "passes": sweep.num_passes,
            "mean_error": sweep.mean,
            "num_failed": np.count_nonzero(~np.asarray(sweep.status.ok), axis=-2),
            "best": best,
            "out": str(out),
        }
    )


def save(
    out: Path,
    result: Study | Sweep,
    summary: dict[str, Any],
    title: str,
    x: str,
    unit: str,
    paper: bool,
) -> list[str]:
    """Write the summary and the pictures, with `paper` as PDF and LaTeX too. Returns the names.

    The curves are drawn against `x`, and the horizons were given in `unit`.
    """
    texts = {_SUMMARY: json.dumps(summary, indent=2, allow_nan=False) + "\n"}
    if paper:
        texts["table.tex"] = result.to_latex()
    for name, text in texts.items():
        archive.replace(out / name, operator.methodcaller("write", text.encode()))
    title = title.replace("$", r"\$")  # A file's name is no formula.
    pictures: dict[str, Callable[[IO[bytes]], object]]
    pictures = {"study": lambda stream: result.plot(stream, title=title)}
    # A study's own picture already has its curves against the steps.
    if result.traces and (isinstance(result, Sweep) or {x, unit} != {"steps"}):
        pictures["curves"] = lambda stream: result.plot_curves(x=x, path=stream)
    names = list(texts)
    for suffix in ("png", "pdf") if paper else ("png",):
        for name, draw in pictures.items():
            with style.file_format(suffix):
                archive.replace(out / f"{name}.{suffix}", draw)
            names.append(f"{name}.{suffix}")
    return names
