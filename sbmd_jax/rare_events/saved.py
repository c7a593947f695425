"""A finished search as a JSON file, which the same call reads in place of searching again."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from sbmd_jax.rare_events.choice import Question
from sbmd_jax.rare_events.result import Ending, RareEvent, TailBound, bound_of, further_of
from sbmd_jax.rare_events.splitting import Curve
from sbmd_jax.studies import fingerprint
from sbmd_jax.studies.archive import replace

FORMAT, VERSION = "sbmd-search", 1
#: The settings beside a study's, and the fields of a result that are stored as they are.
_OPTIONS = ("num_steps", "threshold", "min_probability", "num_particles")
_PLAIN = ("num_steps", "num_runs", "estimator", "plain_limit", "blind_spot", "measure")


def settings_of(question: Question) -> dict[str, Any]:
    """All that decides the search, as JSON values."""
    options = {name: getattr(question, name) for name in _OPTIONS}
    return fingerprint.settings_of(question.subject, question.key) | options


def write(path: Path, settings: dict[str, Any], tail: RareEvent) -> None:
    bound, further = bound_of(tail), further_of(tail)
    fields = {
        "format": FORMAT,
        "version": VERSION,
        "settings": settings,
        **{name: getattr(tail, name) for name in _PLAIN},
        "status": tail.status.name,
        "message": tail.status.message,
        "estimate": _written([tail.threshold, tail.probability, *tail.interval]),
        "curve": list(map(_written, tail.curve)),
        "further": further and list(map(_written, further)),
        "tail_bound": list(map(_written, bound.errors.items())),
        "tail_bound_reason": bound.reason,
    }
    replace(path, lambda stream: stream.write(json.dumps(fields, allow_nan=False).encode()))


def _written(numbers: Any) -> list[float | str]:
    """JSON has no infinities and no NaN, so those become the words that `float` reads."""
    return [float(number) if np.isfinite(number) else str(float(number)) for number in numbers]


def read(path: Path) -> tuple[dict[str, Any], RareEvent]:
    """The settings and the result."""
    try:
        fields = json.loads(path.read_bytes())
        if fields["format"] != FORMAT:
            raise ValueError(f"its format is {fields['format']!r}")
        if fields["version"] <= VERSION:
            return dict(fields["settings"]), _result(fields)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or not a search ({error!r}), and was left as it is. Move it away "
            "to search again."
        ) from error
    raise ValueError(
        f"{path} has format version {fields['version']}, but this release reads only up to "
        f"{VERSION}. Upgrade sbmd-jax."
    )


def _result(fields: dict[str, Any]) -> RareEvent:
    threshold, probability, low, high = map(float, fields["estimate"])
    bounds = {float(chance): float(error) for chance, error in fields["tail_bound"]}
    return RareEvent(
        probability=probability,
        interval=(low, high),
        threshold=threshold,
        status=Ending(fields["status"], fields["message"]),
        curve=Curve(*np.array(fields["curve"], float)),
        _tail_bound=TailBound(bounds, fields["tail_bound_reason"]),
        _further=fields["further"] and Curve(*np.array(fields["further"], float)),
        **{name: fields[name] for name in _PLAIN},
    )


def recalled(path: Path, settings: dict[str, Any]) -> RareEvent | None:
    """The search that is saved there, if any. Raises ValueError if it has other settings."""
    if not path.exists():
        return None
    theirs, tail = read(path)
    others = (f"another {name}" for name in _OPTIONS if theirs.get(name) != settings[name])
    if difference := fingerprint.difference(theirs, settings) or next(others, None):
        raise ValueError(
            f"{path} holds a search with {difference}, and was left as it is. Name another output "
            "folder, or move that file away."
        )
    return tail
