"""Run a method for many seeds at several horizons, and load what such a study saved."""

import json
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import as_count
from sbmd_jax._base.jax_compat import is_transformed
from sbmd_jax.engine.cores import available_memory
from sbmd_jax.engine.hosts import Hosts
from sbmd_jax.engine.seeds import SeedRunner
from sbmd_jax.kernel.status import Status
from sbmd_jax.studies import archive as folder
from sbmd_jax.studies.archive import Record
from sbmd_jax.studies.fingerprint import difference, name_of, settings_of
from sbmd_jax.studies.guarantees import guarantee_of
from sbmd_jax.studies.results import Study
from sbmd_jax.studies.rounds import sweep
from sbmd_jax.studies.versions import library_versions


def study(
    method: Any,
    key: jax.Array,
    num_seeds: int,
    num_steps: int | Iterable[int],
    *,
    x0: PyTree = None,
    out: str | os.PathLike[str] | None = None,
    vectorize: bool | None = None,
    devices: Sequence[Any] | None = None,
    all_hosts: bool = True,
    progress: bool | None = None,
) -> Study:
    """Run a method many times at each horizon, on all cores, devices and hosts.

    Entry `(s, h)` of the errors is that of `run(method, fold_in(key, s), num_steps[h])`: a fresh
    run, tuned for its horizon. Up to rounding it depends on nothing else.

    Args:
        method: A method, or any object with the method interface.
        key: The source of all the study's randomness.
        num_seeds: The number of runs at each horizon.
        num_steps: The horizons, or a single one.
        x0: The start of every run; by default the minimiser of the mirror map.
        out: A folder in which to save the runs as they finish. Runs that it already holds are not
            made again, so the same call resumes, and more seeds or horizons extend it.
        vectorize: Whether seeds run side by side under `vmap`. By default they do on a GPU or
            TPU, and run one after another on each core of a CPU.
        devices: The local devices to use; by default all.
        all_hosts: Whether the processes of a `jax.distributed` job share the seeds. Each must then
            make the same call, and each gets all results. Only the first touches `out`.
        progress: Whether to show a progress bar. By default it appears after two seconds.

    Raises:
        MemoryError: Before any work, if one run or the table of errors cannot fit.
        ValueError: If `out` holds a study with other settings, or a damaged one.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
        ...     block_grad=lambda x, i, batch: x[i] + batch,
        ...     sample=lambda key: jax.random.normal(key, (1,)),
        ...     objective=lambda x: (x**2).sum() / 2,
        ...     optimum=0.0,
        ...     constants=sbmd.Constants(mu=1.0),
        ... )
        >>> method = sbmd.strongly_convex(problem)
        >>> study = sbmd.study(method, jax.random.key(0), num_seeds=1024, num_steps=[100, 3000])
        >>> study.errors.shape, round(study.rate().value, 1)
        ((1024, 2), -1.0)
    """
    if is_transformed():
        raise TypeError("study cannot be traced. Call it outside jit and vmap, or use run inside.")
    with Hosts(all_hosts) as hosts:
        runner = SeedRunner(method, key, x0, vectorize, devices)
        num_seeds, out = as_count("num_seeds", num_seeds), as_folder(out)
        horizons = [runner.check(n) for n in as_horizons(num_steps)]
        require_memory(num_seeds, len(horizons))
        compared = out is not None or hosts.count > 1
        record = Record(
            settings_of(method, key, x0) if compared else {"method": name_of(method)},
            library_versions() if compared else {},
            num_seeds,
            horizons,
            {n: guarantee_of(method, n, x0) for n in horizons},
            dict.fromkeys(horizons, (np.empty(0), np.empty(0, np.int8))),
        )
        _require_agreement(hosts, record)
        errors, codes = sweep(runner, record, out, hosts, progress)
    return _study_of(record, horizons, errors, codes)


def load_study(out: str | os.PathLike[str], num_steps: int | Iterable[int] | None = None) -> Study:
    """Read a saved study, even while it runs. It needs neither the problem nor the method.

    Args:
        out: The study's output folder, or the `study.npz` in it.
        num_steps: The horizons to read; by default those of the latest call.

    Returns:
        Every seed that has finished at all those horizons. If these are fewer than the latest
        call asked for, a warning says so.
    """
    path = Path(out).expanduser()
    path = path / folder.ARCHIVE if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(f"There is no saved study at {path}. Give study's output folder.")
    record = folder.read(path)
    horizons = record.num_steps if num_steps is None else as_horizons(num_steps)
    counts = {n: len(errors) for n, (errors, _) in record.runs.items()}
    count = min(counts.get(n, 0) for n in horizons)
    if count == 0:
        raise ValueError(
            f"No seed in {path} has finished at all of num_steps = {horizons}; the finished seeds "
            f"by horizon are {counts}. Choose among these, or resume the study."
        )
    if count < record.num_seeds and num_steps is None:
        message = f"The study is unfinished: {count:,} of {record.num_seeds:,} seeds are in {path}."
        warnings.warn(message, stacklevel=2)
    errors, codes = (np.stack([record.runs[n][i][:count] for n in horizons]).T for i in (0, 1))
    return _study_of(record, horizons, errors, codes)


def as_horizons(num_steps: Any) -> list[int]:
    """One horizon or several, as distinct ints in the order given."""
    if hasattr(num_steps, "tolist"):
        num_steps = num_steps.tolist()
    several = isinstance(num_steps, Iterable) and not isinstance(num_steps, str)
    horizons = [as_count("num_steps", n) for n in (num_steps if several else [num_steps])]
    if not horizons:
        raise ValueError("num_steps is empty. Give at least one horizon, such as [100, 10_000].")
    if len(set(horizons)) < len(horizons):
        raise ValueError(f"num_steps names a horizon twice, in {horizons}. Give each once.")
    return horizons


def as_folder(out: Any) -> Path | None:
    if out is not None and not isinstance(out, str | os.PathLike):
        raise TypeError(f"out must be the path of a folder, got {out!r}.")
    return None if out is None else Path(out).expanduser()


def require_memory(num_seeds: int, num_columns: int) -> None:
    """Refuse results that cannot fit, with a saved copy of them and the room to sort a column."""
    needed, available = num_seeds * (2 * folder.RUN_BYTES * num_columns + 32), available_memory()
    if needed > available:
        raise MemoryError(
            f"num_seeds = {num_seeds:,} makes {num_seeds * num_columns:,} runs, whose results need "
            f"about {needed / 1e9:,.1f} GB, but only {available / 1e9:,.1f} GB are available. "
            "Take fewer seeds or horizons; rare_event reaches far tails with few seeds."
        )
    if num_seeds > 2**32:
        raise ValueError(f"num_seeds = {num_seeds:,} is more than one key has: at most 2**32.")


def _require_agreement(hosts: Hosts, record: Record) -> None:
    """Refuse to mix the seeds of hosts that were given different studies."""
    if hosts.count == 1:
        return
    own = json.dumps([record.settings, record.num_seeds, record.num_steps])
    calls = [json.loads(message["call"]) for message in hosts.share(call=own)]
    for host, call in enumerate(calls):
        if call != calls[0]:
            other = difference(call[0], calls[0][0]) or "another num_seeds or num_steps"
            raise ValueError(
                f"Host {host} has {other} than host 0. Every host must make the same call with "
                "the same libraries; for separate studies pass all_hosts=False."
            )


def _study_of(record: Record, horizons: list[int], errors: np.ndarray, codes: np.ndarray) -> Study:
    guarantees = tuple(record.guarantees[n] for n in horizons)
    status = Status(cast(jax.Array, codes))
    return Study(record.settings["method"], np.array(horizons), errors, status, guarantees)
