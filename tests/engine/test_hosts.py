"""Two processes on the loopback address, which this file also is the program of."""

import ctypes
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax.engine import hosts
from tests.studies.problems import method

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="signals and C handlers")


class SlowLink:
    """The store behind a link of 4 MB a second: a read that needs longer than it may fails."""

    def __init__(self, store):
        self.store = store

    def __getattr__(self, name):
        return getattr(self.store, name)

    def blocking_key_value_get_bytes(self, address, milliseconds):
        data = self.store.blocking_key_value_get_bytes(address, milliseconds)
        assert len(data) <= 4000 * milliseconds, "This read would be retried for ever."
        return data


def share_much(index):
    store = hosts.distributed_store()
    hosts.distributed_store = lambda: SlowLink(store)
    with hosts.Hosts() as both:
        messages = both.share(values=np.arange(10**6 * (2 - index)))
    hosts.distributed_store = lambda: store
    store.wait_at_barrier("both have left", 60_000)
    left = sum(len(data) for _, data in store.key_value_dir_get_bytes("sbmd_jax"))
    whole = [np.array_equal(m["values"], np.arange(len(m["values"]))) for m in messages]
    return {"sizes": [len(m["values"]) for m in messages], "whole": all(whole), "left": left}


class Interrupted(SlowLink):
    """Ctrl-C comes just after the write with this number."""

    def __init__(self, store, writes):
        self.store, self.writes = store, writes

    def key_value_set_bytes(self, address, data):
        self.store.key_value_set_bytes(address, data)
        self.writes -= 1
        if self.writes == 0:
            raise KeyboardInterrupt


def be_interrupted_while_sending(index):
    store, endings = hosts.distributed_store(), []
    for writes in 1, 2:
        link = Interrupted(store, writes) if index == 1 else store
        hosts.distributed_store = lambda link=link: link
        try:
            with hosts.Hosts() as both:
                both.share(value=1)
        except (KeyboardInterrupt, ConnectionError) as stop:
            endings.append(type(stop).__name__)
    hosts.distributed_store = lambda: store
    return {"endings": endings}


def be_terminated(index, out):
    def terminate():
        while not (out / "study.npz").exists():
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGTERM)

    ctypes.pythonapi.PyOS_getsig.restype = ctypes.c_void_p
    before = ctypes.pythonapi.PyOS_getsig(signal.SIGTERM)
    if index == 1:
        threading.Thread(target=terminate, daemon=True).start()
    try:
        sbmd.study(method(), 0, 20_000, 20_000, out=out)
        ending = "finished"
    except (KeyboardInterrupt, ConnectionError) as stop:
        ending = str(stop)
    return {"ending": ending, "restored": ctypes.pythonapi.PyOS_getsig(signal.SIGTERM) == before}


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    out = tmp_path_factory.mktemp("hosts")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.engine.test_hosts", address, str(index), out],
            cwd=Path(__file__).parents[2],
            env=environment | {"JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
        )
        for index in (0, 1)
    ]
    try:
        return out, [json.loads(process.communicate(timeout=120)[0]) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_a_large_message_arrives_over_a_slow_link_and_is_then_dropped(reports):
    for report in reports[1]:
        assert report["sizes"] == [2 * 10**6, 10**6] and report["whole"]
        assert report["left"] < 1000


def test_an_interrupt_in_the_middle_of_a_message_stops_the_other_host(reports):
    assert reports[1][0]["endings"] == ["ConnectionAbortedError"] * 2


def test_sigterm_on_one_host_saves_and_stops_both(reports):
    out, (first, second) = reports
    assert "Host 1 stopped" in first["ending"] and "SIGTERM" in second["ending"]
    assert first["restored"] and second["restored"]
    with pytest.warns(UserWarning, match="unfinished"):
        saved = sbmd.load_study(out).errors
    np.testing.assert_array_equal(saved[:2], sbmd.study(method(), 0, 16, 20_000).errors[:2])


if __name__ == "__main__":
    address, index, out = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    report = share_much(index) | be_interrupted_while_sending(index)
    print(json.dumps(report | be_terminated(index, out)))
