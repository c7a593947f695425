"""Computing the runs that a record lacks, in rounds that hosts share and that end in a save."""

import contextlib
import math
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sbmd_jax._base.progress import progress_bar
from sbmd_jax.engine.hosts import Hosts
from sbmd_jax.engine.seeds import SeedRunner
from sbmd_jax.kernel.status import OK
from sbmd_jax.studies import archive as folder
from sbmd_jax.studies.archive import Record

#: The seconds of work between saves: a twentieth of the time so far, within these limits.
_SHORTEST, _LONGEST = 1.0, 60.0
_MOST_SEEDS = 2**20


class Saver:
    """Keeps a record's archive up to date. Without a folder it does nothing."""

    def __init__(self, record: Record, out: Path | None, runner: SeedRunner) -> None:
        self._record, self._out, self._runner = record, out, runner
        self._header: object = None
        self._began, self._saved, self._cost = time.monotonic(), -math.inf, 0.0

    @contextlib.contextmanager
    def resumed(self) -> Iterator[None]:
        """Add the saved runs to the record, and save on the way out, after Ctrl-C too."""
        if self._out is None:
            yield
            return
        with folder.claimed(self._out):
            if (self._out / folder.ARCHIVE).exists():
                saved = folder.read(self._out / folder.ARCHIVE)
                self._record.adopt(saved, self._out, self._reproduces)
                self._header = saved.header()
            folder.require_room(self._out, self._record)
            try:
                yield
            except (KeyboardInterrupt, ConnectionError) as stop:
                self.save()
                stop.add_note(f"The finished runs are in {self._out}. Run it again to resume.")
                raise
            self.save()

    def _reproduces(self, saved: Record) -> bool:
        """Whether a few saved seeds of each horizon come out again, up to rounding."""
        for n, (errors, _) in saved.runs.items():
            seeds = np.argsort(np.isinf(errors), kind="stable")[:4]  # Failed runs say little.
            again, codes = self._runner.run(seeds, n)
            if not np.allclose(np.where(codes == OK, again, np.inf), errors[seeds], 1e-3, 0):
                return False
        return True

    @property
    def period(self) -> float:
        """The seconds between saves, long enough that saving takes at most 5% of the time."""
        if self._out is None:
            return _LONGEST
        elapsed = time.monotonic() - self._began
        return max(min(max(elapsed / 20, _SHORTEST), _LONGEST), 20 * self._cost)

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved >= self.period / 2:
            self.save()

    def save(self) -> None:
        if self._out is None or (header := self._record.header()) == self._header:
            return
        began = time.monotonic()
        folder.write(self._out / folder.ARCHIVE, self._record)
        self._header, self._saved = header, time.monotonic()
        self._cost = self._saved - began


def sweep(
    runner: SeedRunner, record: Record, out: Path | None, hosts: Hosts, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """The errors and status codes that the record asks for, as seeds x horizons, on every host.

    A round takes the next seeds through all horizons, so an interrupted study can already be read.
    """
    horizons, num_seeds = record.num_steps, record.num_seeds
    errors = np.empty((len(horizons), num_seeds))
    codes = np.empty((len(horizons), num_seeds), np.int8)
    done = [0] * len(horizons)

    def append(row: int, new_errors: np.ndarray, new_codes: np.ndarray) -> None:
        stop = done[row] + len(new_errors)
        errors[row, done[row] : stop] = np.where(new_codes == OK, new_errors, np.inf)
        codes[row, done[row] : stop], done[row] = new_codes, stop
        if stop >= len(record.runs[horizons[row]][0]):
            record.runs[horizons[row]] = errors[row, :stop], codes[row, :stop]

    def gather(row: int, own_errors: np.ndarray, own_codes: np.ndarray) -> None:
        for message in hosts.share(errors=own_errors, codes=own_codes):
            append(row, message["errors"], message["codes"])

    saver = Saver(record, out if hosts.index == 0 else None, runner)
    with saver.resumed():
        for row, n in enumerate(horizons):  # Only the first host has saved runs to hand in.
            gather(row, *(saved[:num_seeds] for saved in record.runs[n]))
        work = sum(n * (num_seeds - count) for n, count in zip(horizons, done, strict=True))
        if work and not runner.vectorize:  # Compile now, or the bar would forecast hours.
            runner.run(np.arange(0), horizons[0])
        least = runner.full_load * hosts.count
        size = _MOST_SEEDS if out is None and hosts.count == 1 else least
        with progress_bar(work, "step", progress if hosts.index == 0 else False) as bar:
            while (first := min(done)) < num_seeds:
                size = hosts.share(size=size)[0]["size"]
                stop, began = min(first + size, num_seeds), time.perf_counter()
                for row, n in enumerate(horizons):
                    if done[row] < stop:
                        seeds = hosts.part(done[row], stop)
                        gather(row, *runner.run(seeds, n, lambda k: bar.update(k * hosts.count)))
                        saver.save_if_due()
                growth = min(saver.period / (time.perf_counter() - began), 16)
                size = least * max(int(min(size * growth, _MOST_SEEDS)) // least, 1)
    return errors.T, codes.T
