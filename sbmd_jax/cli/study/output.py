"""Where `sbmd study` saves, and what it adds to the saved runs: a summary and a picture."""

import hashlib
import json
from pathlib import Path
from typing import Any

import jax

from sbmd_jax.cli.solve.report import plain
from sbmd_jax.cli.study.problem import Subject
from sbmd_jax.studies import archive as folder
from sbmd_jax.studies.fingerprint import settings_of
from sbmd_jax.studies.results import Study

_DEFAULT = Path("sbmd-study")
_, _SUMMARY, _PLOT = FILES = (folder.ARCHIVE, "summary.json", "study.png")


def choose_folder(out: Path | None, subject: Subject, key: jax.Array) -> Path:
    """The folder given; or else the default one or, if that is taken, this study's own inside."""
    if out is not None:
        out = out.expanduser()
        if (stranger := _stranger(out)) is not None:
            raise ValueError(
                f"--out would replace {stranger}, which is not part of a study. "
                "Name another folder."
            )
        return out
    settings, archive = settings_of(subject.method, key), _DEFAULT / folder.ARCHIVE
    digest = hashlib.sha256(json.dumps(settings).encode()).hexdigest()
    own = _DEFAULT / f"{subject.name}-{digest[:8]}"
    taken = folder.read(archive).settings != settings if archive.exists() else _stranger(_DEFAULT)
    return own if taken or own.exists() else _DEFAULT


def _stranger(out: Path) -> Path | None:
    """A file that has one of our names, in a folder that no study has used."""
    if (out / folder.ARCHIVE).exists() or (out / folder.LOCK).exists():
        return None
    return next((out / name for name in FILES if (out / name).exists()), None)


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
            "steps": study.num_steps,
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
            "out": str(out),
        }
    )


def save(out: Path, study: Study, summary: dict[str, Any], title: str) -> None:
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    folder.replace(out / _SUMMARY, lambda stream: stream.write(text.encode()))
    title = title.replace("$", r"\$")  # A file's name is no formula.
    folder.replace(out / _PLOT, lambda stream: study.plot(stream, title=title))
