"""Real processes: killed, interrupted, and joined into one job on the loopback address."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sbmd_jax as sbmd
from tests.studies.problems import SEEDS, STEPS, assert_same, method, sweep

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the children need a safe fork")
HERE = Path(__file__).parent


def children(*arguments):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    process = subprocess.Popen(
        [sys.executable, "-m", "tests.studies.children", *map(str, arguments)],
        cwd=HERE.parents[1],
        env=environment | {"JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        output, messages = process.communicate(timeout=300)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, messages
    assert "Traceback" not in messages, messages
    return json.loads(output), messages


@pytest.fixture(scope="module")
def kills(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kills")
    shutil.copytree(HERE / "saved_v1", folder / "writer")
    return folder, *children("kills", folder)


def test_a_killed_and_then_interrupted_command_resumes_to_the_unbroken_results(kills):
    folder, results, messages = kills
    out, ((killed, first), (interrupted, second)) = folder / "command", results["command"]
    assert (killed, interrupted) == (-signal.SIGKILL, 130)
    assert 0 < first < second < SEEDS * len(STEPS)
    assert f"sbmd: interrupted. The finished runs are in {out}" in messages
    call = (method(), 0, SEEDS, STEPS)
    assert_same(sbmd.study(*call, out=out), sbmd.study(*call))
    assert sorted(path.name for path in out.iterdir()) == [".study.lock", "study.npz"]


def test_kills_in_the_middle_of_saving_leave_a_whole_archive(kills):
    folder, results, _ = kills
    assert results["writer"] == [[-signal.SIGKILL, True]] * 12
    assert len(list(folder.glob("writer/*.tmp"))) <= 1


def test_a_killed_sweep_resumes_with_its_traces(kills):
    folder, results, _ = kills
    assert results["sweep"] == [-signal.SIGKILL] * 2
    with pytest.warns(UserWarning, match="unfinished"):
        sbmd.load_study(folder / "sweep" / "stepsize=0.1")
    resumed, unbroken = sweep(out=folder / "sweep"), sweep()
    np.testing.assert_array_equal(resumed.errors, unbroken.errors)
    np.testing.assert_array_equal(resumed.traces["error"], unbroken.traces["error"])


def test_two_hosts_share_the_work_and_get_the_results_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert children("hosts", tmp_path, port)[0] == [0, 0]
    first, second = (json.loads((tmp_path / f"report{i}").read_text()) for i in (0, 1))
    alone = sbmd.study(method(), 0, 42, [10, 100])

    assert (first["code"], second["code"]) == (0, 0)
    assert (first["command_runs"], second["command_runs"]) == (40, 42)
    printed = json.loads((tmp_path / "stdout0").read_text())
    np.testing.assert_allclose(printed["mean_error"], alone.errors[:41].mean(axis=0), rtol=1e-12)
    assert not (tmp_path / "stdout1").read_text()
    assert not (tmp_path / "host1").exists()

    assert first["extended"] == second["extended"] == second["alone"] == alone.errors.tolist()
    assert first["all_runs"] + second["all_runs"] == 84
    assert_same(sbmd.load_study(tmp_path / "host0"), alone)
    for report in first, second:
        assert report["swept"] == sweep(5).traces["error"].tolist()
        assert report["other_keys"].startswith("ValueError: Host 1 has another key")
        assert "holds a study with another key" in report["other_folder"]
    assert second["other_folder"].startswith("ConnectionAbortedError: Host 0 stopped")
