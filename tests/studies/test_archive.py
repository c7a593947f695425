import errno
import json
import os
import shutil
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax.engine.seeds import SeedRunner
from sbmd_jax.studies import archive
from sbmd_jax.studies.fingerprint import settings_of
from sbmd_jax.studies.request import Request
from tests.studies.problems import SampleMean, assert_same, method, quadratic

pytestmark = pytest.mark.quick
CALL = {"method": method(cliff=0.99), "key": 1, "num_seeds": 30, "num_steps": [10, 100]}


def study(out, **changes):
    return sbmd.study(**CALL | changes, out=out)


def contents(out):
    return {path.name: path.read_bytes() for path in out.iterdir()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    study(out)
    return out


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original, tmp_path / "out")


@pytest.fixture
def computed(monkeypatch):
    """The (horizon, seed) of every run that is really made."""
    runs, run = [], SeedRunner.run

    def spy(self, seeds, num_steps, *rest):
        runs.extend((num_steps, seed) for seed in seeds)
        return run(self, seeds, num_steps, *rest)

    monkeypatch.setattr(SeedRunner, "run", spy)
    return runs


def test_a_saved_study_loads_with_its_bounds(out):
    fresh = study(None)
    for path in out, out / "study.npz":
        loaded = sbmd.load_study(path)
        assert_same(loaded, fresh)
        assert str(loaded) == str(fresh)
        np.testing.assert_equal(loaded.tail_bound, fresh.tail_bound)


def test_numpy_alone_reads_the_documented_format(out):
    with np.load(out / "study.npz", allow_pickle=False) as archive:
        header = json.loads(archive["study.json"])
        np.testing.assert_array_equal(archive["errors_100"], study(None).errors[:, 1])
    in_lanes = header.get("engine") == "simd"
    assert (header["format"], header["version"]) == ("sbmd-study", 3 if in_lanes else 1)
    assert header["versions"]["jax"] == jax.__version__
    assert header["settings"]["key"] == ["threefry2x32", 0, 1]


def test_the_study_saved_by_the_first_release_opens_and_is_reproduced():
    saved, fresh = sbmd.load_study(Path(__file__).parent / "saved_v1"), study(None)
    np.testing.assert_allclose(saved.errors, fresh.errors, rtol=1e-3)
    np.testing.assert_array_equal(saved.status.code, fresh.status.code)
    np.testing.assert_allclose(saved.bound, [72 / 11, 72 / 101])
    assert saved.name == "strongly_convex"
    assert saved.num_failed.any()
    assert (saved.tail_bound[0.01] > saved.bound).all()


@pytest.mark.parametrize(("folder", "engine"), [("saved_3368fdd", "xla"), ("saved_v3", "simd")])
@pytest.mark.filterwarnings("ignore:The saved runs were made in SIMD lanes")
def test_a_stored_study_goes_on_from_its_saved_seeds(folder, engine, tmp_path, computed):
    out = shutil.copytree(Path(__file__).parent / folder, tmp_path / "out")
    saved = sbmd.load_study(out)
    resumed = study(out, trace_at=3)
    assert saved.engine == engine and resumed.engine in (engine, "both")
    assert {seed for _, seed in computed if seed >= 10} == set(range(20, 30))  # A few are checked.
    np.testing.assert_array_equal(resumed.errors[:20], saved.errors)
    np.testing.assert_array_equal(resumed.traces["error"][:20], saved.traces["error"])
    np.testing.assert_allclose(resumed.errors, study(None).errors, rtol=1e-3)


def test_only_missing_runs_are_made_and_none_is_forgotten(out, computed):
    before = contents(out)
    study(out)
    assert not computed
    assert contents(out) == before
    extended = study(out, num_seeds=33, num_steps=[100, 7])
    assert sorted(computed) == [(7, s) for s in range(33)] + [(100, s) for s in range(30, 33)]
    assert_same(extended, study(None, num_seeds=33, num_steps=[100, 7]))
    assert_same(study(out, num_seeds=2, num_steps=7), study(None, num_seeds=2, num_steps=7))
    assert_same(sbmd.load_study(out, [100, 7]), extended)
    assert_same(sbmd.load_study(out, [10, 100]), study(None))
    with pytest.raises(ValueError, match="finished seeds by horizon are"):
        sbmd.load_study(out, 11)


def test_ctrl_c_saves_all_that_has_finished(tmp_path, computed, monkeypatch):
    run = SeedRunner.run

    def interrupted(self, seeds, num_steps, *rest):
        if num_steps == 100 and 999 in seeds:
            raise KeyboardInterrupt
        return run(self, seeds, num_steps, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="to resume"):
        patch.setattr(SeedRunner, "run", interrupted)
        study(tmp_path, num_seeds=1000)
    with pytest.warns(UserWarning, match="unfinished: .* of 1,000 seeds"):
        sbmd.load_study(tmp_path)
    resumed = study(tmp_path, num_seeds=1000)
    assert len(computed) == 2000
    assert_same(resumed, study(None, num_seeds=1000))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 2}, r"another key \(seed\)"),
        ({"method": method(cliff=0.99, center=0.5000001)}, "another set of problem data"),
        ({"method": sbmd.nonsmooth(quadratic())}, r"method \(strongly_convex, not nonsmooth\)"),
        ({"method": sbmd.strongly_convex(quadratic(cliff=0.99), batch_size=2)}, "another program"),
        ({"x0": np.full((2, 1), 0.1, np.float32)}, "another start"),
    ],
)
def test_other_settings_are_refused_and_overwrite_nothing(out, changes, message):
    before = contents(out)
    with pytest.raises(ValueError, match=message):
        study(out, **changes)
    assert contents(out) == before


def test_another_float_type_is_refused(out, x64):
    with pytest.raises(ValueError, match=r"another float type \(float32, not float64\)"):
        study(out)


def test_settings_see_values_inside_functions():
    class Hidden(SampleMean):
        def error(self, state):
            return jax.jit(lambda x: jnp.mean(jax.nn.relu(x * self.scale)))(state[0])

    scales = [0.3, 0.3000001, np.ones(5000), np.where(np.arange(5000) == 2500, 2.0, 1.0), 0.3]
    request = Request(0, 1, 1)
    programs = [settings_of(request.subject(Hidden(s)), request.key)["program"] for s in scales]
    assert len(set(programs)) == 4
    assert programs[0] == programs[-1]


def test_damage_is_reported_and_left_alone(out):
    path = out / "study.npz"
    whole, intact = path.read_bytes(), sbmd.load_study(out)
    for length in 0, 10, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"study\.npz is truncated, damaged"):
            study(out, num_seeds=40)
        assert path.read_bytes() == whole[:length]
    for place in range(0, len(whole), 7):  # A changed byte is either noticed or harmless.
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert_same(sbmd.load_study(out), intact)
        except ValueError as error:
            assert "truncated, damaged" in str(error)


def test_a_newer_format_and_a_missing_study_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no saved study"):
        sbmd.load_study(tmp_path)
    with zipfile.ZipFile(tmp_path / "study.npz", "w") as archive:
        archive.writestr("study.json", json.dumps({"format": "sbmd-study", "version": 4}))
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        sbmd.load_study(tmp_path)


def test_a_full_disk_keeps_the_saved_runs(out, computed, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before, usage = contents(out), shutil.disk_usage(out)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"needs 0\.018 MB"):
        patch.setattr(shutil, "disk_usage", lambda path: usage._replace(total=1, free=1000))
        study(out, num_seeds=1000)
    assert not computed
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*intact"):
        patch.setattr(os, "fsync", full)
        study(out, num_seeds=40)
    assert contents(out) == before
    assert_same(study(out, num_seeds=40), study(None, num_seeds=40))


def test_a_folder_in_use_and_a_file_are_refused(out):
    with archive.claimed(out), pytest.raises(OSError, match="Another study is running"):
        study(out)
    with pytest.raises(OSError, match="cannot be the output folder"):
        study(out / "study.npz")
