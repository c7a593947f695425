"""Work around the runs grows no faster than they do. It is counted, not timed."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.reports import tables
from sbmd_jax.studies.grid import Sweep
from tests.studies.problems import method, quadratic


@pytest.mark.parametrize("show", [str, Sweep.to_latex, Sweep.to_frame])
def test_a_sweep_names_each_value_a_few_times(show):
    calls = []

    class Choice:
        @property
        def __name__(self):
            calls.append(1)
            return "choice"

    study = sbmd.study(method(), 0, 2, 3)
    studies = [dataclasses.replace(study, errors=study.errors + n) for n in range(50)]
    shown = show(Sweep.of({"kind": [Choice() for _ in studies]}, studies, None, None))
    assert "choice 50" in str(shown)
    assert len(calls) <= 4 * len(studies)


@pytest.mark.quick
def test_a_table_measures_each_cell_once():
    calls = []

    class Cell(str):
        def __len__(self):
            calls.append(1)
            return 1

    assert tables.text("title", {"ab": [Cell("c")] * 50}) == "title\n\nab" + "\n c" * 50
    assert len(calls) <= 50


@pytest.fixture
def asked(monkeypatch):
    """The numbers of steps whose batch sizes have been looked up."""
    counts, sizes = [], MiniBatch.sizes

    def counted(self, steps):
        counts.append(len(steps))
        assert sum(counts) < 2e7
        return sizes(self, steps)

    monkeypatch.setattr(MiniBatch, "sizes", counted)
    return counts


@pytest.mark.quick
def test_passes_become_steps_at_once_for_a_list_of_batch_sizes(asked):
    cost = sbmd.nonsmooth(quadratic(), batch_size=[1, 2, 4]).cost()
    assert cost.steps(1e9) == 2 + (2 * 10**9 + 2 - 3) // 4
    assert cost.passes([0, 1, 2, 3, 4]).tolist() == [0, 0.5, 1.5, 3.5, 5.5]


def test_a_function_for_the_batch_size_is_asked_about_as_far_as_the_run_goes(asked):
    cost = sbmd.nonsmooth(quadratic(), batch_size=lambda k: jnp.where(k % 3, 100, 7)).cost()
    totals = np.cumsum(np.where(np.arange(10**6) % 3, 100, 7)) / 2
    assert cost.steps(3e7) == np.searchsorted(totals, 3e7, side="right")
    assert cost.passes([2**18, 2**18 + 1]).tolist() == totals[2**18 - 1 : 2**18 + 1].tolist()


@pytest.mark.quick
def test_a_grid_that_cannot_fit_is_refused_before_any_setting_is_built():
    with pytest.raises(MemoryError, match="10,000,000,000 settings"):
        sbmd.sweep(lambda **_: pytest.fail("built"), dict.fromkeys("abcde", range(100)), 0, 1, 1)
