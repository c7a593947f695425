"""Programs that the tests run as processes of their own: `python -m tests.studies.children`."""

import json
import os
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

import jax
import numpy as np

import sbmd_jax as sbmd
from sbmd_jax.cli import main
from sbmd_jax.engine.seeds import SeedRunner
from sbmd_jax.studies import archive, rounds
from tests.studies import problems

PROBLEM = f"{problems.__file__}:method"


def fork(program, *arguments):
    """A new process, spared the imports. JAX has started no thread in this one."""
    if (pid := os.fork()) != 0:
        return pid
    try:
        code = program(*arguments)
        jax.distributed.shutdown()
    except BaseException:
        traceback.print_exc()
        code = 99
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code or 0)


def exit_code(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def saved_runs(out):
    path = out / archive.ARCHIVE
    return sum(len(run[0]) for run in archive.read(path).runs.values()) if path.exists() else 0


def stop_after_progress(pid, out, delay, number):
    """Send a signal soon after the process has saved more runs. Returns its exit code."""
    before, peek = saved_runs(out), os.WEXITED | os.WNOHANG | os.WNOWAIT
    while saved_runs(out) < before + 10 and not os.waitid(os.P_PID, pid, peek):
        time.sleep(0.01)
    time.sleep(delay)
    os.kill(pid, number)
    return exit_code(pid)


def command(out):
    def run():
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        rounds._SHORTEST, rounds._MOST_SEEDS = 0.0, 8
        compute = SeedRunner.run
        SeedRunner.run = lambda *arguments: (time.sleep(0.02), compute(*arguments))[1]
        flags = ["--seeds", problems.SEEDS, "--steps", *problems.STEPS, "--out", out]
        return main(["study", PROBLEM, *map(str, flags)])

    results = []
    for number in signal.SIGKILL, signal.SIGINT:
        results.append([stop_after_progress(fork(run), out, 0.05, number), saved_runs(out)])
    return results


def writer(out):
    """Kill a process that does little else than save, at many moments."""

    def run():
        record = archive.read(out / archive.ARCHIVE)
        with archive.claimed(out):
            while True:
                count = len(record.runs[10][0]) + 20_000
                record.runs[10] = np.arange(count, dtype=float), np.zeros(count, np.int8)
                archive.write(out / archive.ARCHIVE, record)

    results = []
    for delay in np.random.default_rng(0).uniform(0, 0.01, 12):
        code = stop_after_progress(fork(run), out, delay, signal.SIGKILL)
        errors = archive.read(out / archive.ARCHIVE).runs[10][0]
        results.append([code, bool((errors == np.arange(len(errors))).all())])
    return results


def swept(out):
    """Kill a sweep with traces twice."""

    def run():
        rounds._SHORTEST, rounds._MOST_SEEDS = 0.0, 8
        compute = SeedRunner.run
        SeedRunner.run = lambda *arguments: (time.sleep(0.02), compute(*arguments))[1]
        problems.sweep(out=out)

    first = out / "stepsize=0.1"
    return [stop_after_progress(fork(run), first, delay, signal.SIGKILL) for delay in (0.0, 0.03)]


def kills(out):
    return {
        "command": command(out / "command"),
        "writer": writer(out / "writer"),
        "sweep": swept(out / "sweep"),
    }


def hosts(out, port):
    def run(index):
        jax.config.update("jax_num_cpu_devices", 1 + index)
        sbmd.Study.plot = lambda *arguments, **options: None  # Drawing is tested elsewhere.
        made, compute = [], SeedRunner.run
        SeedRunner.run = lambda self, seeds, *rest: (
            made.extend(seeds),
            compute(self, seeds, *rest),
        )[1]
        sys.stdout = (out / f"stdout{index}").open("w")
        flags = ["--seeds", 41, "--steps", "10,100", "--out", out / f"host{index}", "--json"]
        flags += ["--coordinator", f"127.0.0.1:{port}", "--num-hosts", 2, "--host-id", index]
        report = {"code": main(["study", PROBLEM, *map(str, flags)]), "command_runs": len(made)}

        # The job is joined now, so Python calls are shared too.
        def study(key=0, **options):
            try:
                options = {"out": out / f"host{index}"} | options
                return sbmd.study(problems.method(), key, 42, [10, 100], **options).errors.tolist()
            except (ValueError, ConnectionError) as error:
                return f"{type(error).__name__}: {error}"

        report |= {"other_keys": study(key=index), "other_folder": study(key=1)}
        report |= {"extended": study(), "all_runs": len(made)}
        report["swept"] = problems.sweep(num_seeds=5).traces["error"].tolist()
        report["alone"] = study(all_hosts=False, out=None) if index == 1 else None
        (out / f"report{index}").write_text(json.dumps(report))

    return [exit_code(pid) for pid in [fork(run, index) for index in (0, 1)]]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*fork.*")
    name, out, *rest = sys.argv[1:]
    print(json.dumps(globals()[name](Path(out), *rest)))
