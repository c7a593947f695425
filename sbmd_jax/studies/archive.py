"""A study's output folder: one archive, which a complete newer one replaces in a single rename."""

import contextlib
import dataclasses
import errno
import io
import json
import os
import shutil
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from sbmd_jax.studies.fingerprint import difference
from sbmd_jax.studies.guarantees import Guarantee

ARCHIVE, FORMAT, VERSION = "study.npz", "sbmd-study", 1
LOCK, _HEADER = ".study.lock", "study.json"
#: The bytes of one run: its error and its status code.
RUN_BYTES = 9


@dataclasses.dataclass
class Record:
    """What an archive holds.

    Attributes:
        settings: What decides the results.
        versions: The libraries.
        num_seeds: The seeds that were last asked for.
        num_steps: The horizons that were last asked for.
        guarantees: The bounds at every horizon that was ever asked for.
        runs: At each of those horizons, the errors and status codes of seeds 0, 1, and so on.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    num_seeds: int
    num_steps: list[int]
    guarantees: dict[int, Guarantee]
    runs: dict[int, tuple[np.ndarray, np.ndarray]]

    def header(self) -> dict[str, Any]:
        horizons = {
            str(n): {"num_seeds": len(errors), **self.guarantees[n]._asdict()}
            for n, (errors, _) in sorted(self.runs.items())
        }
        return {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "versions": self.versions,
            "num_seeds": self.num_seeds,
            "num_steps": self.num_steps,
            "horizons": horizons,
        }

    def adopt(self, saved: "Record", folder: Path, reproduces: Callable[["Record"], bool]) -> None:
        """Take over the runs of an earlier record, unless they belong to another study.

        An upgrade changes the digests of the same study, so then its errors have to tell.
        """
        other = difference(saved.settings, self.settings)
        digests = {name: self.settings[name] for name in ("data", "program")}
        upgraded = saved.versions != self.versions
        if other and upgraded and not difference(saved.settings | digests, self.settings):
            other = None if reproduces(saved) else other
        if other is not None:
            changes = [
                f"{name} {old}, now {self.versions.get(name)}"
                for name, old in saved.versions.items()
                if old != self.versions.get(name)
            ]
            hint = f" The libraries differ too ({'; '.join(changes)})." if changes else ""
            raise ValueError(
                f"{folder} holds a study with {other}, and was left as it is.{hint} "
                "Name another output folder, or go back to the saved settings."
            )
        self.guarantees = saved.guarantees | self.guarantees
        self.runs |= saved.runs


class _NewerFormatError(ValueError):
    pass


def read(path: Path) -> Record:
    """The record in an archive, with every checksum verified."""
    with path.open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return _parse(archive, path)
        except (_NewerFormatError, MemoryError):
            raise
        except Exception as error:  # Damage raises a dozen kinds, from zipfile, json and NumPy.
            raise ValueError(
                f"{path} is truncated, damaged or not a study ({error}), and was left as it is. "
                "Restore it from a copy, or move it away to start afresh."
            ) from error


def _parse(archive: zipfile.ZipFile, path: Path) -> Record:
    header = json.loads(archive.read(_HEADER))
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > VERSION:
        raise _NewerFormatError(
            f"{path} has format version {header['version']}, but this release reads only up to "
            f"{VERSION}. Upgrade sbmd-jax."
        )

    def array(name: str, dtype: str, length: int) -> np.ndarray:
        values = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
        if values.shape != (length,) or values.dtype != dtype:
            raise ValueError(f"{name} has the wrong shape or type")
        return values

    guarantees, runs = {}, {}
    for n, entry in header["horizons"].items():
        guarantees[int(n)] = Guarantee(*(entry[name] for name in Guarantee._fields))
        count = entry["num_seeds"]
        runs[int(n)] = array(f"errors_{n}", "<f8", count), array(f"status_{n}", "i1", count)
    if not set(header["num_steps"]) <= set(runs):
        raise ValueError("a horizon is missing")
    fields = (header[name] for name in ("settings", "versions", "num_seeds", "num_steps"))
    settings, versions, num_seeds, num_steps = fields
    return Record(dict(settings), dict(versions), num_seeds, num_steps, guarantees, runs)


def write(path: Path, record: Record) -> None:
    def fill(stream: IO[bytes]) -> None:
        with zipfile.ZipFile(stream, "w") as archive:
            header = json.dumps(record.header(), allow_nan=False)
            archive.writestr(zipfile.ZipInfo(_HEADER), header)
            for n, (errors, codes) in sorted(record.runs.items()):
                for name, values in ("errors", errors.astype("<f8", copy=False)), ("status", codes):
                    with archive.open(f"{name}_{n}.npy", "w", force_zip64=True) as member:
                        np.save(member, values, allow_pickle=False)

    replace(path, fill)


def replace(path: Path, fill: Callable[[IO[bytes]], object]) -> None:
    """Give a file new contents, so that a kill at any moment leaves the old or the new ones."""
    staging = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with staging.open("wb") as stream:
            fill(stream)
            stream.flush()
            os.fsync(stream.fileno())
        staging.replace(path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not save {path}: {error.strerror or error}. What was saved before is intact. "
            "Make room or mend the folder, and the same call goes on from there.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            staging.unlink()


def require_room(folder: Path, record: Record) -> None:
    """Refuse, before any work, to make an archive that the disk cannot take."""
    saved = {n: len(errors) for n, (errors, _) in record.runs.items()}
    final = saved | {n: max(saved[n], record.num_seeds) for n in record.num_steps}
    needed, usage = RUN_BYTES * sum(final.values()), shutil.disk_usage(folder)
    if final != saved and usage.total and needed > usage.free:  # Some mounts report no sizes.
        raise OSError(
            errno.ENOSPC,
            f"The study needs {needed / 1e6:,.3f} MB in {folder}, but only "
            f"{usage.free / 1e6:,.3f} MB are free. Make room, or name another output folder.",
        )


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder and keep other studies out of it. The claim ends with the process."""
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((folder / LOCK).open("ab"))
        except OSError as error:
            message = f"{folder} cannot be the output folder: {error.strerror}. Name another."
            raise OSError(error.errno, message) from error
        if _locked(lock, folder):
            for leftover in folder.glob(f".{ARCHIVE}.*.tmp"):
                leftover.unlink()
        yield


def _locked(file: IO[bytes], folder: Path) -> bool:
    """Take the lock; False where the system or the file system has none."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        message = f"Another study is running in {folder}. Wait for it, or name another folder."
        raise OSError(error.errno, message) from None
    except OSError:
        return False
    return True
