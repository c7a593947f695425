"""Run a method for many seeds at several horizons, and load what such a study saved."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.engine.hosts import Hosts
from sbmd_jax.engine.metrics import Trace, TraceAt
from sbmd_jax.studies import archive
from sbmd_jax.studies.request import Folder, Request, Studied, Subject, as_folder, as_horizons
from sbmd_jax.studies.results import Study, study_of
from sbmd_jax.studies.rounds import complete, keeping_finished
from sbmd_jax.studies.summaries import cautions_of


def study(
    method: Studied,
    key: jax.Array,
    num_seeds: int,
    num_steps: int | Iterable[int] | None = None,
    *,
    num_passes: float | Iterable[float] | None = None,
    num_epochs: float | Iterable[float] | None = None,
    x0: PyTree = None,
    trace: Trace | None = None,
    trace_at: TraceAt | None = None,
    out: Folder = None,
    vectorize: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    all_hosts: bool = True,
    progress: bool | None = None,
) -> Study:
    """Run a method many times at each horizon, on all cores, devices and hosts.

    Entry `(s, h)` of the errors is that of `run(method, fold_in(key, s), num_steps[h])`: a fresh
    run, tuned for its horizon. Up to rounding it depends on nothing else. If the problem knows no
    optimum, the objective itself stands in for the error.

    Args:
        method: A method, or any object with the method interface. Or a function from a key to
            one, for a fresh instance for each seed.
        key: The source of all the study's randomness.
        num_seeds: The number of runs at each horizon.
        num_steps: The horizons, or a single one.
        num_passes: In their place, the work of each run. A pass is that of one gradient of the
            whole vector from one sample, so b steps on b equal blocks.
        num_epochs: Or the times that each run goes through the data. An epoch of a finite sum is
            `num_samples` samples drawn, whichever blocks moved. Without samples it is a pass.
        x0: The start of every run, or a function from a key to each seed's own. By default the
            minimiser of the mirror map.
        trace: A function of the state to record along the runs of the longest horizon, or a dict
            that names several. A function of two arguments gets the method first. A SciPy sparse
            matrix that `jax.tree_util.Partial` binds to it stays sparse, and offers `matrix @ x`.
        trace_at: The steps to record after, or how many log-spaced ones; 100 if only `trace` is
            given. The error is recorded too.
        out: A folder in which to save the runs as they finish. Runs that it already holds are not
            made again, so the same call resumes, and more seeds or horizons extend it.
        vectorize: Whether seeds run side by side under `vmap`. By default they do on a GPU or
            TPU. On a CPU they run in SIMD lanes, or else one after another, as False asks.
        devices: The local devices to use; by default all.
        all_hosts: Whether the processes of a `jax.distributed` job share the seeds. Each must then
            make the same call, and each gets all results. Only the first touches `out`.
        progress: Whether to show a progress bar. By default it appears after two seconds, in a
            terminal or a notebook.

    Raises:
        MemoryError: Before any work, if one run or the results cannot fit.
        ValueError: If `out` holds a study with other settings, or a damaged one.
        KeyboardInterrupt: After Ctrl-C. Its attribute `finished` is the study of the seeds that
            had finished, or None.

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
    kept = keeping_finished(lambda studies: studies[0] if studies else None, out is not None)
    with Hosts(all_hosts) as hosts, kept:
        request = Request(
            key,
            num_seeds,
            num_steps,
            num_passes,
            num_epochs=num_epochs,
            x0=x0,
            trace=trace,
            trace_at=trace_at,
            vectorize=vectorize,
            devices=devices,
            progress=progress,
        )
        subject = request.subject(method)
        request.require_memory([subject])
        folder = as_folder(out)
        return carry_out([subject], request, None if folder is None else [folder], hosts)[0]


def carry_out(
    subjects: Sequence[Subject],
    request: Request,
    folders: Sequence[Path] | None,
    hosts: Hosts,
    names: Iterable[str] | None = None,
) -> list[Study]:
    """The studies of subjects that have been checked. Warnings call them by any `names`."""
    studies = complete(subjects, request, folders, hosts)
    for made, name in zip(studies, names or [made.name for made in studies], strict=True):
        for note in cautions_of(made):
            warnings.warn(f"{name}: {note}", stacklevel=3)
    return studies


def load_study(out: Folder, num_steps: int | Iterable[int] | None = None) -> Study:
    """Read a saved study, even while it runs. It needs neither the problem nor the method.

    Args:
        out: The study's output folder, or the `study.npz` in it.
        num_steps: The horizons to read; by default those of the latest call.

    Returns:
        Every seed that has finished at all those horizons, with the traces of the longest if it
        has any. If the seeds are fewer than the latest call asked for, a warning says so.
    """
    path = as_folder(out) or Path()
    path = path / archive.ARCHIVE if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(f"There is no saved study at {path}. Give study's output folder.")
    record = archive.read(path)
    horizons = record.num_steps if num_steps is None else as_horizons(num_steps)
    count = min(len(record.runs[n][0]) if n in record.runs else 0 for n in horizons)
    if count == 0:
        counts = {n: len(errors) for n, (errors, _) in record.runs.items()}
        raise ValueError(
            f"No seed in {path} has finished at all of num_steps = {horizons}; the finished seeds "
            f"by horizon are {counts}. Choose among these, or resume the study."
        )
    if count < record.num_seeds and num_steps is None:
        message = f"The study is unfinished: {count:,} of {record.num_seeds:,} seeds are in {path}."
        warnings.warn(message, stacklevel=2)
    traced = [c for c in record.all_curves if c.num_steps == max(horizons) and c.num_seeds]
    record.curves = traced[0] if traced else None
    errors, codes = (np.stack([record.runs[n][i][:count] for n in horizons]).T for i in (0, 1))
    return study_of(record, horizons, errors, codes)
