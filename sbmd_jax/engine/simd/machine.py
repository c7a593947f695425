"""The processor that code is made for, and LLVM, which makes it."""

import ctypes
import os
import platform
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from sbmd_jax.engine.simd.code import UnsupportedError

#: The environment variable that turns the lanes off, or limits them to AVX2.
SWITCH = "SBMD_SIMD"
#: The oldest llvmlite whose LLVM reads this code.
_OLDEST = (0, 45)


class Machine(NamedTuple):
    """A processor as LLVM names it, and the 32-bit numbers in one of its vectors."""

    name: str
    features: str
    lanes: int

    @classmethod
    def here(cls) -> Self:
        """This processor. Raises UnsupportedError where the lanes are not to be used."""
        setting = os.environ.get(SWITCH, "").lower() or "on"
        if setting not in ("on", "1", "off", "0", "avx2"):
            raise ValueError(f"{SWITCH} must be on, off or avx2, got {os.environ[SWITCH]!r}.")
        if setting in ("off", "0"):
            raise UnsupportedError(f"{SWITCH} is off")
        if (sys.platform, platform.machine()) != ("linux", "x86_64"):
            raise UnsupportedError("the lanes have been measured only on x86-64 under Linux")
        llvm = _llvm()
        features = llvm.get_host_cpu_features()
        if not (features.get("avx2") and features.get("fma")):
            raise UnsupportedError("the lanes have been measured only with AVX2 or AVX-512")
        if setting == "avx2":
            features.update({name: False for name in features if name.startswith("avx512")})
        wide = all(features.get(f"avx512{part}") for part in ("f", "dq", "bw", "vl"))
        return cls(llvm.get_host_cpu_name(), features.flatten(), 16 if wide else 8)

    def compile(self, text: str, name: str, *argument_types: Any) -> Callable[..., None]:
        """The function `name` of an LLVM module. A call releases the interpreter's lock."""
        llvm = _llvm()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(self.name, self.features, opt=2, jit=True)
        module = llvm.parse_assembly(text)
        module.verify()
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
        builder.getModulePassManager().run(module, builder)
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        function: Any = ctypes.CFUNCTYPE(None, *argument_types)(engine.get_function_address(name))
        function.engine = engine  # It owns the machine code.
        return function


def _llvm() -> Any:
    try:
        import llvmlite
        import llvmlite.binding as llvm
    except (ImportError, OSError):
        raise UnsupportedError("llvmlite is not installed") from None
    if tuple(int(part) for part in llvmlite.__version__.split(".")[:2]) < _OLDEST:
        raise UnsupportedError(f"llvmlite {llvmlite.__version__} is older than 0.{_OLDEST[1]}")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    return llvm
