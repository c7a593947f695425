"""Pickles that the first release wrote."""

import pickle
from pathlib import Path

import pytest

import sbmd_jax as sbmd
from sbmd_jax.models import solver

pytestmark = pytest.mark.quick
SAVED = Path(__file__).with_name("saved")


def test_a_pickled_solution_loads_and_the_old_module_still_exports():
    fit = pickle.loads((SAVED / "solution.pickle").read_bytes())
    assert type(fit) is sbmd.Solution is solver.Solution
    assert (fit.weights.tolist(), fit.objective) == ([1.5, 0], 1.375)
    assert fit.predict([[2, 7]]).tolist() == [3]


def test_a_pickled_classifier_gives_its_scores_since_it_has_no_classes():
    fit = pickle.loads((SAVED / "classifier.pickle").read_bytes())
    assert fit.classes is None
    assert fit.predict([[1]]).round(3).tolist() == [-0.675]
