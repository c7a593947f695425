"""The benchmark of reading runs. No test here judges a speed."""

from experiments.benchmarks import bench_read
from sbmd_jax.data import read


def test_quick_mode_times_tables_that_lack_what_their_names_say(tmp_path):
    assert len(list(bench_read.rows(quick=True))) == 3
    for (_, lines), complete in zip(bench_read.tables(10_000), [100, 99, 90], strict=True):
        (tmp_path / "data").write_text("\n".join(lines))
        assert len(read(tmp_path / "data", drop_missing=True).X) == complete
