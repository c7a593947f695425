"""XLA's programs for an A100, compiled without one. They are read, and never run."""

import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

#: The card's limits, as XLA's `GpuTargetConfigProto` names them.
DEVICE = {
    "name": '"A100"',
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **{f"thread_dim_limit_{a}": n for a, n in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{a}": n for a, n in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "device_address_bits": 64,
    "device_memory_size": 42_331_013_120,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 * 2**20,
    **dict.fromkeys(["driver_version", "runtime_version"], '"13.0.0"'),
    "compile_time_toolkit_version": '"13.0.0"',
    "dnn_version": '"9.12.0"',
    "cub_version": '"3.1.2"',
}
MEMORY = DEVICE["device_memory_size"]
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


def compiled(program, *arguments):
    """A jitted function, compiled for arguments like these."""
    jax.devices()  # This loads the plugin.
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])

    def on_card(x):
        return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type, sharding=sharding)

    return program.lower(*jax.tree.map(on_card, jax.eval_shape(lambda: arguments))).compile()


class Loop(NamedTuple):
    trips: int | None  # None if the host must wait for the loop's test
    launches: list[tuple[str, str]]  # the result's type and the operation, for one trip


def step_loops(program):
    """The loops that write blocks themselves, and not in a loop within."""
    text = program.as_text()
    bodies = dict(re.findall(r"^%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    loops = []
    for name, rest in re.findall(r" while\(.*body=%([\w.-]+)(.*)", text):
        operations = re.findall(r"= (\(.*?\)|\S+) ([\w-]+)\(", bodies[name])
        if "scatter_fusion" in bodies[name]:
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            launches = [pair for pair in operations if pair[1] not in _NO_LAUNCH]
            loops.append(Loop(trips and int(trips[1]), launches))
    return loops
