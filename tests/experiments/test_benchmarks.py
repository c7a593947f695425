"""The benchmarks run, and their harness does its sums right. No test here judges a speed."""

import sys

import numpy as np
import pytest

from experiments.benchmarks.__main__ import line, main
from experiments.benchmarks.bench_study import compared
from experiments.benchmarks.timing import Row, Timing


def test_quick_mode_prints_a_table_in_which_the_rivals_agree_with_us(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks", "device", "study", "solve", "--quick"])
    main()
    printed = capsys.readouterr().out
    assert "| `study`: noisy l1, b = 100 | plain JAX with `vmap` |" in printed
    assert "| `study`: 64 seeds side by side | `study` on the CPU |" in printed
    assert "| l1 logistic, generated | scikit-learn, " in printed


def test_a_rival_that_computes_something_else_is_refused():
    errors = np.random.default_rng(0).normal(size=100)
    with pytest.raises(RuntimeError, match="shifted does not compute what study does"):
        list(compared("noise", lambda: errors, {"shifted": (lambda: errors + 1, 1)}, 1))


@pytest.mark.parametrize(("target", "verdict"), [(4, "4x: met"), (5, "5x: **missed**"), (None, "")])
def test_a_row_gives_the_ratio_and_the_verdict(target, verdict):
    row = Row("work", "them", Timing(0.5, 1.0).per(1e6), Timing(2.0, 0.0).per(1e6), target)
    assert line(row) == f"| work | them | 500 ns | 2 µs | 4x | {verdict} | 1.0 / 0.0 |"
