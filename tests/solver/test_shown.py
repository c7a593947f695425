"""How a fit shows at a prompt and in a notebook."""

import dataclasses
from xml.etree import ElementTree

import numpy as np

import sbmd_jax as sbmd


def test_a_fit_leads_with_its_status_and_lists_its_largest_weights():
    weights = np.zeros(1000)
    weights[:12] = np.arange(1, 13) * (-1.0) ** np.arange(12)
    names = tuple(f"<x{j}>" for j in range(1000))
    fit = sbmd.Solution(
        weights, 0.5, 2.0, 1e-9, 70, "converged", "Fine.", np.zeros((9, 3)), 0.1, 0.0, "lasso"
    )
    assert repr(fit).startswith("lasso: converged after 70 steps") and len(repr(fit)) < 500
    assert "12 of 1,000, of which these are the largest 10" in repr(fit)
    stalled = dataclasses.replace(fit, status="stalled", message="Rescale.", feature_names=names)
    page = ElementTree.fromstring(stalled._repr_html_())
    assert [cell.text for cell in page.iter("td")][:4] == ["<x11>", "-12", "<x10>", "11"]
    assert "Rescale." in [line.text for line in page.iter("p")] and "Fine." not in repr(fit)
