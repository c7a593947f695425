import pytest

from sbmd_jax.engine.simd.code import UnsupportedError
from sbmd_jax.engine.simd.machine import Machine


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    """Skip on a processor, or with a llvmlite, that the lanes decline."""
    monkeypatch.delenv("SBMD_SIMD", raising=False)
    try:
        return Machine.here()
    except UnsupportedError as reason:
        pytest.skip(str(reason))


@pytest.fixture(autouse=True)
def without_regard_to_gain(request, monkeypatch):
    """Compile all that can be compiled, except for a test that asks for `usual_rules`."""
    if "usual_rules" not in request.fixturenames:
        monkeypatch.setattr("sbmd_jax.engine.simd.kernel._MOST_WORK", 10**9)
        monkeypatch.setattr("sbmd_jax.engine.simd.kernel._MOST_STACK_BYTES", 2**21)
        monkeypatch.setattr("sbmd_jax.engine.tiles._FEW_BYTES", 10**9)


@pytest.fixture
def usual_rules():
    pass


@pytest.fixture(params=["widest", "avx2"])
def each_width(request, machine, monkeypatch):
    if request.param == "avx2":
        monkeypatch.setenv("SBMD_SIMD", "avx2")
