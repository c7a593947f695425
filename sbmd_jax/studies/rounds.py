"""Computing the runs that records lack, in rounds that hosts share and that end in a save."""

import contextlib
import json
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sbmd_jax._base.progress import progress_bar
from sbmd_jax.engine import loop
from sbmd_jax.engine.hosts import Hosts
from sbmd_jax.engine.job import Outcome
from sbmd_jax.engine.seeds import Runner
from sbmd_jax.engine.settings import Settings
from sbmd_jax.kernel.status import OK
from sbmd_jax.studies import archive
from sbmd_jax.studies.fingerprint import difference
from sbmd_jax.studies.record import StudyRecord
from sbmd_jax.studies.request import Request, Subject
from sbmd_jax.studies.results import Study, study_of
from sbmd_jax.studies.resuming import resume

#: The seconds of work between saves: a twentieth of the time so far, within these limits.
_SHORTEST, _LONGEST = 1.0, 60.0
_MOST_SEEDS = 2**20
#: The most bytes of results in one round, which are held twice for a moment.
_ROUND_BYTES = 2**25

#: Some seeds' `errors` and `codes` at one horizon, and each metric's trace as `trace NAME`.
Runs = dict[str, np.ndarray]


class Results:
    """The arrays of one study as they fill up. Its record always shows the part that is done."""

    def __init__(self, record: StudyRecord) -> None:
        self.record = record
        self.done = dict.fromkeys(record.num_steps, 0)
        shape = len(record.num_steps), record.num_seeds
        self.errors, self.codes = np.empty(shape), np.empty(shape, np.int8)
        values = {} if record.curves is None else record.curves.values
        self.traces = {
            name: np.empty((record.num_seeds, *rows.shape[1:]), rows.dtype)
            for name, rows in values.items()
        }

    def saved(self, num_steps: int) -> Runs:
        """What the record already holds of the runs that are asked for."""
        count = min(self.record.finished(num_steps), self.record.num_seeds)
        errors, codes = self.record.runs[num_steps]
        curves = self.record.curves_at(num_steps)
        runs = _runs(errors, codes, {} if curves is None else curves.values)
        return {name: rows[:count] for name, rows in runs.items()}

    def append(self, num_steps: int, first: int, runs: Runs) -> None:
        """Add the runs of the seeds from `first` on, short of those that are done."""
        record, row, start = (
            self.record,
            self.record.num_steps.index(num_steps),
            self.done[num_steps],
        )
        stop = first + len(runs["errors"])
        if stop <= start:
            return
        new = {name: rows[start - first :] for name, rows in runs.items()}
        self.errors[row, start:stop] = np.where(new["codes"] == OK, new["errors"], np.inf)
        self.codes[row, start:stop] = new["codes"]
        if stop >= len(record.runs[num_steps][0]):
            record.runs[num_steps] = self.errors[row, :stop], self.codes[row, :stop]
        if (curves := record.curves_at(num_steps)) is not None:
            failed = np.logical_or.accumulate(np.isnan(new["trace error"]), axis=1)
            for name, rows in self.traces.items():
                rows[start:stop] = new[f"trace {name}"]
                rows[start:stop][failed] = np.nan
            if stop >= curves.num_seeds:
                curves.values = {name: rows[:stop] for name, rows in self.traces.items()}
        self.done[num_steps] = stop  # Last, since Ctrl-C may come at any line.

    def study(self, count: int, unit: str) -> Study:
        """That of the first `count` seeds."""
        errors, codes = self.errors[:, :count].T, self.codes[:, :count].T
        return study_of(self.record, self.record.num_steps, errors, codes, unit)


def _runs(errors: np.ndarray, codes: np.ndarray, traces: dict[str, Any]) -> Runs:
    return {"errors": errors, "codes": codes} | {f"trace {n}": rows for n, rows in traces.items()}


class Saver:
    """Keeps the archives of some records up to date. Without folders it does nothing."""

    def __init__(self, records: Sequence[StudyRecord], folders: Sequence[Path] | None) -> None:
        self._records, self._folders = records, folders or []
        self._headers: dict[Path, object] = {}
        self._began, self._saved, self._cost = time.monotonic(), -math.inf, 0.0

    @contextlib.contextmanager
    def resumed(self, subjects: Sequence[Subject], request: Request) -> Iterator[None]:
        """Add the saved runs to the records, and save on the way out, after Ctrl-C too."""
        with contextlib.ExitStack() as stack:
            for folder, record, subject in zip(
                self._folders, self._records, subjects, strict=False
            ):
                stack.enter_context(archive.claimed(folder))
                if (folder / archive.ARCHIVE).exists():
                    saved = archive.read(folder / archive.ARCHIVE)
                    resume(record, saved, subject, request.key, folder)
                    self._headers[folder] = archive.header(saved)
            if self._folders:
                archive.require_room(self._folders[0], self._records)
            try:
                yield
            except (KeyboardInterrupt, ConnectionError) as stop:
                self.save()
                if self._folders:
                    out = self._folders[0].parent if self._folders[1:] else self._folders[0]
                    stop.add_note(f"The finished runs are in {out}. Run it again to resume.")
                raise
            self.save()

    @property
    def period(self) -> float:
        """The seconds of a round, long enough that saving takes at most 5% of the time."""
        elapsed = time.monotonic() - self._began
        return max(min(max(elapsed / 20, _SHORTEST), _LONGEST), 20 * self._cost)

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved >= self.period / 2:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        for folder, record in zip(self._folders, self._records, strict=False):
            if (header := archive.header(record)) != self._headers.get(folder):
                archive.write(folder / archive.ARCHIVE, record)
                self._headers[folder], self._saved = header, time.monotonic()
                self._cost = self._saved - began


def complete(
    subjects: Sequence[Subject],
    request: Request,
    folders: Sequence[Path] | None,
    hosts: Hosts,
    settings: Settings | None = None,
) -> list[Study]:
    """The studies that the request asks for, on every host.

    After Ctrl-C, the exception's `finished` lists those of the seeds that all subjects have done.

    Args:
        subjects: The methods.
        request: The request.
        folders: Where to save each, if anywhere.
        hosts: The hosts.
        settings: For settings of a sweep with the same horizons and trace steps, their jobs side by
            side. Any settings beyond the subjects are ignored.
    """
    compared = folders is not None or hosts.count > 1
    share = -(-request.num_seeds // hosts.count)
    leaders = subjects if settings is None else subjects[:1]
    runners = [
        s.runner(request.key, share, request.vectorize, request.devices, settings) for s in leaders
    ]
    records = [
        StudyRecord.empty(s, request, compared=compared, bounds=settings is None) for s in subjects
    ]
    _require_agreement(hosts, records)
    saver = Saver(records, folders if hosts.index == 0 else None)
    with saver.resumed(subjects, request):
        results = [Results(record) for record in records]
        for result in results:  # Only the first host has saved runs to hand in.
            for n in result.record.num_steps:
                result.append(n, 0, hosts.share(**result.saved(n))[0])
        served = [[result] for result in results] if settings is None else [results]
        work = _Work(dict(zip(runners, served, strict=True)), hosts)
        most = min(_MOST_SEEDS, _ROUND_BYTES // sum(s.bytes_per_seed for s in subjects))
        try:
            work.finish(saver, request.progress, most, growth=16 if compared else _MOST_SEEDS)
            if settings is None:
                work.time_curves()
        except KeyboardInterrupt as stop:
            if count := min(min(result.done.values()) for result in results):
                vars(stop)["finished"] = [result.study(count, request.unit) for result in results]
            raise
    return [result.study(request.num_seeds, request.unit) for result in results]


@contextlib.contextmanager
def keeping_finished(assemble: Callable[[list[Study]], object], saved: bool) -> Iterator[None]:
    """After Ctrl-C, make the exception's `finished` what `assemble` makes of the studies so far.

    That may be None. A notebook keeps the exception, and so the seeds, until the next one.
    """
    try:
        yield
    except KeyboardInterrupt as stop:
        finished = vars(stop)["finished"] = assemble(vars(stop).get("finished", []))
        if finished is not None and not saved:
            stop.add_note(
                "The seeds that had finished are in this exception's attribute `finished`. In a "
                "notebook, keep them now with: import sys; result = sys.last_value.finished"
            )
        raise


class _Horizon(NamedTuple):
    """The runs of one method at one horizon."""

    runner: Runner
    num_steps: int
    traced: bool


class _Work:
    """The runs that are missing. `results` has those of each runner's settings."""

    def __init__(self, results: dict[Runner, list[Results]], hosts: Hosts) -> None:
        self._results, self._hosts = results, hosts
        records = {runner: settings[0].record for runner, settings in results.items()}
        self._num_seeds = next(iter(records.values())).num_seeds
        self._tasks = [
            _Horizon(runner, n, traced=record.curves_at(n) is not None)
            for runner, record in records.items()
            for n in record.num_steps
        ]

    def finish(self, saver: Saver, progress: bool | None, most: int, growth: int) -> None:
        """A round takes the next seeds through all tasks, so an interrupted study can be read.

        Each has at most `most` seeds, and at most `growth` times those of the one before.
        """
        hosts, num_seeds = self._hosts, self._num_seeds
        steps = sum(
            task.runner.width * task.num_steps * (num_seeds - self._done(task))
            for task in self._tasks
        )
        missing = [task for task in self._tasks if self._done(task) < num_seeds]
        runners = list(dict.fromkeys(task.runner for task in missing))
        for runner in self._results:
            self._choose_engine(runner, runner in runners)
        for task in missing:  # Compile now, or the bar would forecast hours.
            task.runner.run(np.arange(0), task.num_steps, task.traced)
        least = max((runner.full_load for runner in runners), default=1) * hosts.count
        size = least
        with progress_bar(steps, "step", progress if hosts.index == 0 else False) as bar:
            while (first := min(map(self._done, self._tasks))) < num_seeds:
                size = hosts.share(size=size)[0]["size"]
                stop, began = min(first + size, num_seeds), time.perf_counter()
                self._round(stop, saver, lambda steps: bar.update(steps * hosts.count))
                factor = min(saver.period / (time.perf_counter() - began), growth)
                size = least * max(int(min(size * factor, most)) // least, 1)

    def time_curves(self) -> None:
        """Give each curve the time of a step, for an axis of seconds."""
        for task in self._tasks:
            if not task.traced:
                continue
            curves = self._results[task.runner][0].record.curves
            assert curves is not None
            pace = curves.seconds_per_step
            if pace is None and self._hosts.index == 0:
                pace = task.runner.seconds_per_step(task.num_steps)
            curves.seconds_per_step = self._hosts.share(pace=pace or 0.0)[0]["pace"]

    def _choose_engine(self, runner: Runner, lacks_runs: bool) -> None:
        """One for all hosts: that of any saved runs, so that a study resumes to the same bits."""
        records, hosts = [result.record for result in self._results[runner]], self._hosts
        for record in records:  # Only the first host has read the archives.
            saved = hosts.share(engine=record.engine or "", reason=record.engine_reason or "")[0]
            record.engine, record.engine_reason = saved["engine"] or None, saved["reason"] or None
        untimed = any(r.curves is not None and r.curves.seconds_per_step is None for r in records)
        if not hosts.share(needed=lacks_runs or untimed)[0]["needed"]:
            return
        reason = next((r.engine_reason for r in records if r.engine == "xla"), None)
        reason = reason or runner.use_simd(insist=any(record.engine for record in records))
        if reason := max(message["reason"] for message in hosts.share(reason=reason or "")):
            runner.tiles = None
        engine = "xla" if reason else "simd"
        for record in records if lacks_runs else []:
            if record.engine == "simd" and reason:
                warnings.warn(
                    f"The saved runs were made in SIMD lanes, but XLA makes the rest: {reason}. "
                    "The two round differently.",
                    stacklevel=6,
                )
            record.engine = engine if record.engine in (None, engine) else "both"
            record.engine_reason = reason or record.engine_reason

    def _done(self, task: _Horizon) -> int:
        return min(result.done[task.num_steps] for result in self._results[task.runner])

    def _round(self, stop: int, saver: Saver, on_progress: Callable[[int], object]) -> None:
        """Bring all tasks to `stop` seeds."""
        for task in self._tasks:
            if (first := self._done(task)) < stop:
                seeds = self._hosts.part(first, stop)
                self._append(task, first, task.runner.run(seeds, *task[1:], on_progress))
                saver.save_if_due()

    def _append(self, task: _Horizon, first: int, own: Outcome) -> None:
        """Add this host's outcomes and those of the others, which start at the seed `first`."""
        if (~own.weighted & (own.code == OK)).any():
            loop.warn_of_no_weight(task.num_steps)
        for runs in self._hosts.share(**_runs(own.error, own.code, own.traces)):
            for setting, result in enumerate(self._results[task.runner]):
                own_lane = {name: rows[:, setting] for name, rows in runs.items()}
                result.append(task.num_steps, first, own_lane)
            first += len(runs["errors"])


def _require_agreement(hosts: Hosts, records: Sequence[StudyRecord]) -> None:
    """Refuse to mix the seeds of hosts that were given different studies."""
    if hosts.count == 1:
        return
    incidental = {"versions": None, "horizons": None}
    own = json.dumps([archive.header(record) | incidental for record in records])
    calls = [json.loads(message["call"]) for message in hosts.share(call=own)]
    for host, call in enumerate(calls):
        if call != calls[0]:
            other = difference(call[0]["settings"], calls[0][0]["settings"])
            other = other or "another num_seeds, num_steps, trace or grid"
            raise ValueError(
                f"Host {host} has {other} than host 0. "
                "Every host must make the same call with the same libraries; for separate "
                "studies pass all_hosts=False."
            )
