"""A study's output folder: one archive, which a complete newer one replaces in a single rename."""

import contextlib
import errno
import hashlib
import io
import json
import math
import os
import re
import shutil
import sys
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import numpy as np

from sbmd_jax.studies.guarantees import Guarantee
from sbmd_jax.studies.record import Curves, StudyRecord
from sbmd_jax.studies.request import RUN_BYTES

ARCHIVE, FORMAT, VERSION = "study.npz", "sbmd-study", 3
LOCK, _HEADER = ".study.lock", "study.json"
#: The fields of `Curves` that the header holds as they are.
_CURVES = ("num_steps", "steps", "passes", "digest", "seconds_per_step")
#: The signs that a folder's name keeps, beside letters, digits and `_.-~`.
_PLAIN = " =,+()"


def header(record: StudyRecord) -> dict[str, Any]:
    """All of a record but its arrays, in the oldest version of the format that can hold it."""
    horizons = {
        str(n): {
            "num_seeds": len(errors),
            "passes": record.passes.get(n),
            **record.guarantees[n]._asdict(),
        }
        | ({"epochs": record.epochs[n]} if n in record.epochs else {})
        for n, (errors, _) in sorted(record.runs.items())
    }
    fields = {
        "format": FORMAT,
        "version": 1,
        "settings": record.settings,
        "versions": record.versions,
        "num_seeds": record.num_seeds,
        "num_steps": record.num_steps,
        "horizons": horizons,
    } | ({"spacing": record.spacing} if record.spacing else {})
    by_xla = record.engine in (None, "xla")
    if by_xla and not record.all_curves and record.measure == "error":
        return fields
    traces = [
        {name: getattr(curves, name) for name in _CURVES}
        | {"num_seeds": curves.num_seeds, "names": list(curves.values)}
        | ({} if curves.epochs is None else {"epochs": curves.epochs})
        for curves in record.all_curves
    ]
    fields |= {"version": 2, "measure": record.measure, "traces": traces}
    return fields if by_xla else fields | {"version": 3, "engine": record.engine}


class _NewerFormatError(ValueError):
    pass


def read(path: Path) -> StudyRecord:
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


def _parse(archive: zipfile.ZipFile, path: Path) -> StudyRecord:
    fields = json.loads(archive.read(_HEADER))
    if fields["format"] != FORMAT:
        raise ValueError(f"its format is {fields['format']!r}")
    if fields["version"] > VERSION:
        raise _NewerFormatError(
            f"{path} has format version {fields['version']}, but this release reads only up to "
            f"{VERSION}. Upgrade sbmd-jax."
        )

    def array(name: str, kind: str, *shape: int) -> np.ndarray:
        values = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
        if values.shape[: len(shape)] != shape or values.dtype.kind != kind:
            raise ValueError(f"{name} has the wrong shape or type")
        return values

    record = StudyRecord(
        settings=dict(fields["settings"]),
        versions=dict(fields["versions"]),
        num_seeds=fields["num_seeds"],
        num_steps=fields["num_steps"],
        guarantees={},
        runs={},
        measure=fields.get("measure", "error"),
        spacing=fields.get("spacing", 0.0),
    )
    for name, entry in fields["horizons"].items():
        n, count = int(name), entry["num_seeds"]
        record.guarantees[n] = Guarantee(*(entry[field] for field in Guarantee._fields))
        record.runs[n] = array(f"errors_{n}", "f", count), array(f"status_{n}", "i", count)
        if entry.get("passes") is not None:
            record.passes[n] = entry["passes"]
        if "epochs" in entry:
            record.epochs[n] = entry["epochs"]
    if any(len(errors) for errors, _ in record.runs.values()):
        record.engine = fields.get("engine", "xla")
        record.engine_reason = None if record.engine == "simd" else "XLA made saved runs"
    if not set(record.num_steps) <= set(record.runs):
        raise ValueError("a horizon is missing")
    for number, entry in enumerate(fields.get("traces", [])):
        shape = entry["num_seeds"], len(entry["steps"])
        names = enumerate(entry["names"])
        values = {name: array(f"trace_{number}_{place}", "f", *shape) for place, name in names}
        plain = {name: entry[name] for name in _CURVES}
        record.other_curves.append(Curves(**plain, values=values, epochs=entry.get("epochs")))
    return record


def _arrays(record: StudyRecord) -> Iterator[tuple[str, np.ndarray]]:
    for n, (errors, codes) in sorted(record.runs.items()):
        yield f"errors_{n}", errors.astype("<f8", copy=False)
        yield f"status_{n}", codes
    for number, curves in enumerate(record.all_curves):
        for place, values in enumerate(curves.values.values()):
            yield f"trace_{number}_{place}", values


def write(path: Path, record: StudyRecord) -> None:
    def fill(stream: IO[bytes]) -> None:
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header(record), allow_nan=False))
            for name, values in _arrays(record):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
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


def require_room(folder: Path, records: Sequence[StudyRecord]) -> None:
    """Refuse, before any work, to make archives that the disk cannot take."""
    saved = sum(values.nbytes for record in records for _, values in _arrays(record))
    missing, usage = sum(map(_missing_bytes, records)), shutil.disk_usage(folder)
    needed = saved + missing
    if missing and usage.total and needed > usage.free:  # Some mounts report no sizes.
        raise OSError(
            errno.ENOSPC,
            f"The study needs {needed / 1e6:,.3f} MB in {folder}, but only "
            f"{usage.free / 1e6:,.3f} MB are free. Make room, or name another output folder.",
        )


def _missing_bytes(record: StudyRecord) -> int:
    runs = sum(max(record.num_seeds - len(record.runs[n][0]), 0) for n in record.num_steps)
    if record.curves is None:
        return RUN_BYTES * runs
    per_seed = sum(math.prod(v.shape[1:]) * v.itemsize for v in record.curves.values.values())
    return RUN_BYTES * runs + per_seed * max(record.num_seeds - record.curves.num_seeds, 0)


def folder_name(name: str) -> str:
    """A distinct folder for each name, which cannot lead out of the output folder."""
    escaped = "".join(sign if sign.isalnum() else quote(sign, safe=_PLAIN) for sign in name)
    return _shortened(re.sub(r"^\.", "%2E", escaped))


def subfolder(out: Path, name: str) -> Path:
    """The folder of this name, or the one that an earlier release gave it if that exists."""
    quoted = re.sub(r"^\.", "%2E", quote(name, safe=_PLAIN))
    earlier = (out / quoted, out / _shortened(quoted))
    return next(filter(os.path.isdir, earlier), out / folder_name(name))


def _shortened(name: str) -> str:
    """A name that is too long for a file system's 255 bytes, cut and told apart by a digest."""
    if len(encoded := name.encode()) <= 200:
        return name
    return f"{encoded[:180].decode(errors='ignore')}-{hashlib.sha256(encoded).hexdigest()[:16]}"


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
