"""What each release offered and wrote still works. Its own `record.py` made the stored files."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sbmd_jax as sbmd
from tests.release import checkpoints, programs, programs_0_2, programs_0_3, record, renamed

RELEASES = [Path(__file__).parent / name for name in ("0b602e0", "0.2.0", "0.3.0")]
METHODS = programs.METHODS | programs_0_2.METHODS | programs_0_3.METHODS
OPTIMIZERS = programs.OPTIMIZERS | programs_0_2.OPTIMIZERS | programs_0_3.OPTIMIZERS
#: The programs whose states each release's checkpoints hold.
CHECKPOINTED = dict(
    zip(RELEASES, [[programs], [programs, programs_0_2], [programs_0_3]], strict=True)
)


@pytest.fixture(scope="module")
def pickled():
    each = (pickle.loads((folder / "objects.pickle").read_bytes()) for folder in RELEASES)
    return {name: value for stored in each for name, value in stored.items()}


def assert_as_stored(name, tree):
    stored = {}
    for folder in RELEASES:
        with np.load(folder / "key_paths.npz") as archive:
            stored |= {
                path.removeprefix(name): archive[path]
                for path in archive
                if path.startswith((f"{name}.", f"{name}["))
            }
    found = programs.by_key_path(tree)
    assert set(found) == set(stored)  # Even a new field that is None stops a checkpoint loading.
    for path, old in stored.items():
        if found[path] is None:
            assert old.size == 0, path
            continue
        assert (found[path].shape, found[path].dtype) == (old.shape, old.dtype), path
        if not path.endswith(".low"):  # The low word of a compensated sum is the rounding itself.
            assert_allclose(found[path], old, rtol=1e-4, atol=1e-5, err_msg=path)


@pytest.mark.quick
@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_every_name_and_argument_is_still_there(release):
    now = record.surface()
    for name, old in json.loads((release / "api.json").read_text()).items():
        if not name.startswith("sbmd_jax"):
            assert set(old) <= set(programs.flags(name))
            continue
        assert name in now
        new = {p[0]: (place, *p[1:]) for place, p in enumerate(now[name] or [])}
        for place, (parameter, kind, default) in enumerate(old or []):
            assert parameter in new, (name, parameter)
            new_place, new_kind, new_default = new.pop(parameter)
            assert default in (None, new_default), (name, parameter)
            if "POSITIONAL" in kind:
                assert (new_place, new_kind) == (place, kind), (name, parameter)
        if old is not None:
            assert all(p[2] is not None or "VAR" in p[1] for p in new.values()), name


@pytest.mark.quick_cases("nonsmooth", "composite", "own_rule")
@pytest.mark.parametrize("name", METHODS)
def test_a_seeded_run_has_its_old_result_key_paths_and_types(name, pickled):
    result = sbmd.run(METHODS[name](), jax.random.key(1), programs.NUM_STEPS)
    assert_as_stored(name, result)
    assert jax.tree.structure(pickled[name]) == jax.tree.structure(result)


@pytest.mark.quick_cases("block_adam")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_training_goes_on_from_a_pickled_optimizer_state(name, pickled):
    optimizer = OPTIMIZERS[name]()
    fresh = programs.train(optimizer)
    assert_as_stored(name, fresh)
    old, new = (programs.train(optimizer, *start) for start in (pickled[name], fresh))
    assert jax.tree.structure(old) == jax.tree.structure(new)
    assert_allclose(old[0], new[0], rtol=1e-5)


@pytest.fixture(scope="module")
def first_states():
    """What a user restores into: the result of today's `init`."""
    key, params = jax.random.key(0), np.full((2, 2), 0.5, np.float32)
    methods = {name: make() for name, make in METHODS.items()}
    shapes = jax.eval_shape(
        lambda: (
            {name: method.init(key, programs.NUM_STEPS) for name, method in methods.items()}
            | {name: make().init(params) for name, make in OPTIMIZERS.items()}
        )
    )
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


@pytest.mark.quick
@pytest.mark.parametrize("library", checkpoints.RESTORE)
@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_checkpoint_restores_into_todays_states(release, library, first_states, pickled):
    names = [name for held in CHECKPOINTED[release] for name in held.METHODS | held.OPTIMIZERS]
    like = {name: first_states[name] for name in names}
    restored = checkpoints.RESTORE[library](release, like)
    assert jax.tree.structure(restored) == jax.tree.structure(like)
    for name, state in restored.items():
        old = pickled[name]
        assert_as_stored(name, old._replace(state=state) if name in METHODS else (old[0], state))


def test_a_pickled_method_steps_on_from_a_pickled_state(pickled):
    state, batch = pickled["per_block"].state, np.ones((3, 2), np.float32)
    old, new = (
        method.iterate(method.update(state, 1, batch))
        for method in (pickled["method"], programs.METHODS["per_block"]())
    )
    assert_allclose(old, new, rtol=1e-6)


@pytest.mark.quick
def test_pickled_results_open_whole(pickled):
    study, comparison, tail = (pickled[name] for name in ("study", "comparison", "rare_event"))
    assert_allclose(study.errors, programs.study(16).errors, rtol=1e-4)
    assert "nonsmooth, 16 seeds" in str(study) and len(study.to_frame()) == 32
    assert (study.mean < study.bound).all() and (study.bound < study.tail_bound[0.01]).all()
    assert "per_block" in str(comparison) and len(comparison.to_frame()) == 64
    assert tail.interval[0] < tail.probability < tail.interval[1] and "0.15" in str(tail)
    assert "tail bound" in tail.plot().get_legend_handles_labels()[1]
    assert isinstance(pickled["plan"], sbmd.Plan)


@pytest.fixture(scope="module")
def with_old_names():
    return pickle.loads((RELEASES[1] / "renamed.pickle").read_bytes())


@pytest.mark.quick
@pytest.mark.parametrize("name", renamed.METHODS)
def test_a_pickled_method_opens_though_its_classes_were_renamed(name, with_old_names):
    old, new = with_old_names[name], renamed.METHODS[name]()
    assert (type(old.rule), type(old.problem)) == (type(new.rule), type(new.problem))
    assert old.bound(100) == pytest.approx(new.bound(100))


@pytest.mark.quick
def test_other_pickles_open_though_their_classes_were_renamed_or_moved(with_old_names):
    old = with_old_names
    assert sbmd.models.coefficients(old["composite"].problem, [[1], [2], [3]]).intercept == 3
    assert old["term_class"] is type(sbmd.models.noisy_l1().objective.args[0])
    assert_array_equal(old["optimizer"].project(np.array([2.0])), [1.0])
    assert type(old["optimizer"].init.__self__) is type(renamed.optimizer().init.__self__)
    assert old["dataset"].schema == renamed.dataset().schema
    assert_allclose(old["estimator"].predict(renamed.X), renamed.Y, atol=0.5)


def test_a_pickled_sweep_of_an_own_rule_opens_whole(pickled):
    old, new = pickled["sweep"], programs_0_2.sweep()
    assert_allclose(old.traces["error"], new.traces["error"], rtol=1e-4)
    assert old.best() == new.best() and len(old.to_frame()) == 12 and "best" in str(old)
    assert METHODS["own_rule"]().bound(100) == pytest.approx(3 * (3.5**2 + 4**2 + 5**2) / 100)


@pytest.mark.quick
def test_a_saved_study_goes_on(tmp_path, pickled):
    out = shutil.copytree(RELEASES[0] / "study", tmp_path / "study")
    saved = sbmd.load_study(out).errors
    extended = programs.study(16, out=out)
    assert_array_equal(extended.errors[:8], saved)
    assert_allclose(extended.errors, pickled["study"].errors, rtol=1e-4)
