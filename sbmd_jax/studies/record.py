"""Everything that is known about one study: what its archive holds."""

import dataclasses
from typing import Any, Self

import numpy as np

from sbmd_jax.studies.fingerprint import settings_of, trace_digest
from sbmd_jax.studies.guarantees import Guarantee, no_guarantee
from sbmd_jax.studies.request import Request, Subject
from sbmd_jax.studies.versions import library_versions


@dataclasses.dataclass
class Curves:
    """Traces along one run for each seed.

    Attributes:
        num_steps: The horizon of those runs.
        steps: The steps that were recorded after.
        passes: The passes that those steps take.
        digest: Of what the metrics compute.
        seconds_per_step: The time of a step, once it has been measured.
        values: Each metric for seeds 0, 1, and so on, as seeds x points x its own shape.
        epochs: The epochs that the steps take, if the problem has any.
    """

    num_steps: int
    steps: list[int]
    passes: list[float]
    digest: str
    seconds_per_step: float | None
    values: dict[str, np.ndarray]
    epochs: list[float] | None = None

    @property
    def num_seeds(self) -> int:
        return len(self.values["error"])

    @property
    def layout(self) -> tuple[object, ...]:
        """Equal for traces that can only differ in what the metrics compute."""
        shapes = sorted((name, rows.shape[1:]) for name, rows in self.values.items())
        return self.num_steps, self.steps, shapes


@dataclasses.dataclass
class StudyRecord:
    """One study.

    Attributes:
        settings: What decides the results.
        versions: The libraries.
        num_seeds: The seeds that were last asked for.
        num_steps: The horizons that were last asked for.
        guarantees: The bounds at every horizon that was ever asked for.
        runs: At each of those horizons, the errors and status codes of seeds 0, 1, and so on.
        passes: The passes that each horizon takes, where that is known.
        measure: `"error"`, or `"objective"` if no optimum is known.
        curves: The traces that were last asked for, if any.
        other_curves: Those that earlier calls asked for.
        engine: What made the runs: `"simd"`, `"xla"` or `"both"`. None while there are none.
        engine_reason: Why not all were made in SIMD lanes.
        spacing: The distance between the floats at the optimum; 0 if that is unknown.
        epochs: The epochs that each horizon takes, where the problem has any.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    num_seeds: int
    num_steps: list[int]
    guarantees: dict[int, Guarantee]
    runs: dict[int, tuple[np.ndarray, np.ndarray]]
    passes: dict[int, float] = dataclasses.field(default_factory=dict)
    measure: str = "error"
    curves: Curves | None = None
    other_curves: list[Curves] = dataclasses.field(default_factory=list)
    engine: str | None = None
    engine_reason: str | None = None
    spacing: float = 0.0
    epochs: dict[int, float] = dataclasses.field(default_factory=dict)

    @classmethod
    def empty(cls, subject: Subject, request: Request, *, compared: bool, bounds: bool) -> Self:
        """With no runs yet. Only one that will be `compared` with another needs its digests."""
        horizons, unknown = subject.horizons, no_guarantee("A sweep computes no bounds.")
        record = cls(
            settings_of(subject, request.key) if compared else {"method": subject.name},
            library_versions() if compared else {},
            request.num_seeds,
            horizons,
            {n: subject.guarantee(n) if bounds else unknown for n in horizons},
            dict.fromkeys(horizons, (np.empty(0), np.empty(0, np.int8))),
            dict(zip(horizons, subject.cost.passes(horizons).tolist(), strict=True)),
            "objective" if subject.job.objective else "error",
            spacing=subject.spacing,
        )
        if (epochs := subject.epochs) is not None:
            record.epochs = dict(zip(horizons, epochs.passes(horizons).tolist(), strict=True))
        if (steps := subject.trace_steps) is not None:
            record.curves = Curves(
                num_steps=max(horizons),
                steps=steps.tolist(),
                passes=subject.cost.passes(steps).tolist(),
                digest=trace_digest(subject) if compared else "",
                seconds_per_step=None,
                values={
                    name: np.empty((0, len(steps), *value.shape), value.dtype)
                    for name, value in subject.record.items()
                },
                epochs=None if epochs is None else epochs.passes(steps).tolist(),
            )
        return record

    @property
    def all_curves(self) -> list[Curves]:
        return [*([] if self.curves is None else [self.curves]), *self.other_curves]

    def curves_at(self, num_steps: int) -> Curves | None:
        """The traces that were last asked for, if they are of this horizon."""
        return self.curves if self.curves and self.curves.num_steps == num_steps else None

    def finished(self, num_steps: int) -> int:
        """How many seeds have all that was asked of them at this horizon."""
        count = len(self.runs[num_steps][0]) if num_steps in self.runs else 0
        curves = self.curves_at(num_steps)
        return count if curves is None else min(count, curves.num_seeds)

    def adopt(self, saved: Self, same_curves: Curves | None) -> None:
        """Take over all that an earlier record of this study holds, with `same_curves` as ours."""
        self.guarantees = saved.guarantees | self.guarantees
        self.passes = saved.passes | self.passes
        self.epochs = saved.epochs | self.epochs
        self.runs |= saved.runs
        self.engine, self.engine_reason = saved.engine, saved.engine_reason
        if self.curves is not None and same_curves is not None:
            self.curves = dataclasses.replace(
                same_curves, digest=self.curves.digest, epochs=self.curves.epochs
            )
        self.other_curves = [curves for curves in saved.all_curves if curves is not same_curves]
