"""Compiled programs on disk."""

import os
import time

import jax
import numpy as np
import pytest

from sbmd_jax.cli import cache, main

pytestmark = pytest.mark.quick
PROBLEM = """
import sbmd_jax as sbmd

def method():
    blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), 2, 1)
    value = lambda x, batch=None: ((x - {}) ** 2).sum()
    problem = sbmd.Problem(blocks, loss=value, objective=value, optimum=0.0)
    return sbmd.nonsmooth(problem, stepsize=0.1)
"""


@pytest.fixture
def home(tmp_path, monkeypatch, uncached):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.config.update("jax_enable_compilation_cache", True)
    return tmp_path / "sbmd_jax"


def entries(home):
    return set(home.glob("*/*-cache"))


def test_a_second_study_loads_its_programs_and_a_changed_one_does_not(home, tmp_path, monkeypatch):
    monkeypatch.setattr("sbmd_jax.Study.plot", lambda *arguments, **options: None)
    events = []
    monkeypatch.setattr("jax._src.monitoring._event_listeners", [lambda e, **_: events.append(e)])

    def study(name, center):
        jax.clear_caches()  # as a new process would start
        events.clear()
        (file := tmp_path / f"{name}.py").write_text(PROBLEM.format(center))
        flags = ["--seeds", "2", "--steps", "9", "--trace-at", "0", "--out", str(tmp_path / name)]
        assert main(["study", f"{file}:method", *flags]) == 0
        with np.load(tmp_path / name / "study.npz") as saved:
            return saved["errors_9"], "/jax/compilation_cache/cache_misses" in events

    first, second, other = study("a", 0.5), study("b", 0.5), study("c", 0.25)
    assert (first[1], second[1], other[1]) == (True, False, True)
    np.testing.assert_array_equal(first[0], second[0])
    np.testing.assert_allclose(other[0], first[0] / 4, rtol=1e-4)
    assert jax.config.jax_compilation_cache_dir is None
    assert home.stat().st_mode & 0o077 == 0


def compile_something():
    with cache.kept_programs():
        assert jax.jit(lambda x: x + 17)(1) == 18


def test_a_damaged_entry_only_costs_a_compilation(home, recwarn):
    compile_something()
    for path in (damaged := entries(home)):
        path.write_bytes(path.read_bytes()[:50])
    compile_something()
    assert damaged and not recwarn.list


def test_each_kind_of_processor_has_its_own_programs(home, monkeypatch):
    compile_something()
    monkeypatch.setattr(cache, "_processor", lambda: "flags: sse2")
    compile_something()
    assert len({path.parent for path in entries(home)}) == 2


def test_it_can_be_turned_off_and_needs_no_writable_home(home):
    jax.config.update("jax_enable_compilation_cache", False)
    compile_something()
    assert not home.exists()
    jax.config.update("jax_enable_compilation_cache", True)
    home.write_text("not a folder")
    compile_something()


def test_old_entries_and_those_beyond_the_limit_go(home, monkeypatch):
    (home / "cpu").mkdir(parents=True)
    for days in 0, 1, 2, 40:
        (path := home / "cpu" / f"{days}-cache").write_bytes(b"1234")
        os.utime(path, (time.time() - days * 86400,) * 2)
    for limit, kept in (100, "012"), (10, "01"):
        monkeypatch.setattr(cache, "_MOST_BYTES", limit)
        with cache.kept_programs():
            assert {path.name[0] for path in entries(home)} == set(kept)
