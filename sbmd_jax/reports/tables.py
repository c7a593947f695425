"""Studies and comparisons as text."""

from typing import Any, cast

import numpy as np

from sbmd_jax.kernel.status import Status
from sbmd_jax.reports.estimates import Estimate, slope_weights


def of_study(study: Any) -> str:
    columns = {
        "steps": [f"{n:,}" for n in study.num_steps],
        "mean error": _numbers(study.mean),
        "std. error": _numbers(study.standard_error, "{:.1e}"),
        "99th percentile": _numbers(study.quantile(0.99).value),
    }
    if study.bound is not None:
        columns["bound (estimated)" if study.bound_estimated else "bound"] = _numbers(study.bound)
    columns["failed"] = [f"{count:,}" for count in study.num_failed]
    lines = [f"{study.name}, {_seeds(study)}", "", *_aligned(columns), "", _rate(study)]
    if study.bound_reason is not None:
        where = "" if study.bound is None else " at some horizons"
        lines.append(f"No bound{where}: {study.bound_reason}")
    if study.bound is not None and study.tail_bound_reason is not None:
        lines.append(f"No tail bound: {study.tail_bound_reason}")
    return "\n".join(lines + _failures(study))


def of_comparison(comparison: Any) -> str:
    studies = comparison.studies
    baseline, first = next(iter(studies.items()))
    rows = {}
    for name, study in studies.items():
        blank = [""] * len(study.num_steps) if name == baseline else None
        rows[name] = {
            "steps": [f"{n:,}" for n in study.num_steps],
            "method": [name] * len(study.num_steps),
            "mean error": _numbers(study.mean),
            "ratio of means": blank or _intervals(comparison.ratio(name), "{:#.3g}"),
            "seeds won": blank or _intervals(comparison.wins(name), "{:.0%}"),
            "failed": [f"{count:,}" for count in study.num_failed],
        }
    columns = {
        title: [rows[name][title][h] for h in range(len(first.num_steps)) for name in studies]
        for title in rows[baseline]
    }
    lines = [f"Against {baseline}, on the same {_seeds(first)}, with 95% intervals", ""]
    failures = [f"{name}: {line}" for name, study in studies.items() for line in _failures(study)]
    return "\n".join(lines + _aligned(columns) + ([""] if failures else []) + failures)


def _seeds(study: Any) -> str:
    return f"{study.num_seeds:,} seed{'s' * (study.num_seeds != 1)}"


def _rate(study: Any) -> str:
    try:
        rate = study.rate()
    except ValueError as error:
        return f"No fitted rate: {error}"
    line = f"Fitted rate: N^{rate.value:.3f} (95% interval {rate.low:.3f} to {rate.high:.3f})"
    if study.bound is not None and (study.bound > 0).all():
        line += f"; the bound's is N^{slope_weights(study.num_steps) @ np.log(study.bound):.3f}"
    return line


def _failures(study: Any) -> list[str]:
    kinds, counts = np.unique(study.status.code[~study.status.ok], return_counts=True)
    return [
        f"{count:,} of {study.errors.size:,} runs failed, and count as infinite errors. {message}"
        for count, message in zip(counts, Status(cast(Any, kinds)).message, strict=True)
    ]


def _numbers(values: np.ndarray, form: str = "{:.3e}") -> list[str]:
    return ["-" if np.isnan(value) else form.format(value) for value in values]


def _intervals(estimate: Estimate, form: str) -> list[str]:
    return [
        "-" if np.isnan(row[0]) else f"{form} ({form} to {form})".format(*row)
        for row in zip(*estimate, strict=True)
    ]


def _aligned(columns: dict[str, list[str]]) -> list[str]:
    padded = [
        [cell.rjust(max(map(len, [title, *cells]))) for cell in (title, *cells)]
        for title, cells in columns.items()
    ]
    return ["   ".join(row) for row in zip(*padded, strict=True)]
