"""Compile the cases for an H100, with no GPU. That needs jax[cuda13]==0.11.2, which has about 4 GB."""

import importlib.util
import os
import re
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.interpreters import mlir

from benchmarks.device.cases import Builder
from benchmarks.device.processes import Failed, in_new_process
from jax_oft import memory

_MOST_SECONDS = 60
_MEMORY = 84_978_434_048
# What the card reports of itself, in XLA's text format.
_CARD = {
    "cuda_compute_capability": "{ major: 9 minor: 0 }",
    "device_memory_size": _MEMORY,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _CARD.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 10 }"
)
_ROW = "{:<18}{:>9}{:>9}{:>13}{:>11}  {}"


class Figures(NamedTuple):
    cpu_seconds: float
    kernels: int
    reserved_gib: float
    # What the memory guard expected, without any gradient.
    guard_gib: float
    # The rounds of each loop whose length is fixed, and those of the loops over samples or sources.
    loops: list[int]
    serial: list[int]


def _pretend() -> None:
    """Make jax_oft choose as it would on the card, and let JAX lower callbacks without the card's runtime."""
    real_devices = jax.local_devices
    # JAX takes three quarters of a card's memory for itself.
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 0.75 * _MEMORY})
    jax.default_backend = lambda: "gpu"
    jax.local_devices = lambda **named: real_devices(**named) if named else [card]
    mlir.ModuleContext.get_backend = lambda self, optional=False: self.backend


def loops_of(text: str, batch: int) -> tuple[list[int], list[int]]:
    """Find the fixed loops of a compiled program, and those that are serial.

    A serial loop is one that XLA has made of another operation, or has a round for each member of the batch.
    """
    loops, serial = [], []
    for line in text.splitlines():
        if " while(" in line and (count := re.search(r'known_trip_count":\{"n":"(\d+)"', line)):
            loops.append(int(count[1]))
            if not re.search(r'op_name="[^"]*\bwhile\)*"', line) or loops[-1] == batch > 1:
                serial.append(loops[-1])
    return sorted(loops), serial


def _figures(build: Builder) -> Figures:
    jax.config.update("jax_platforms", "cpu")
    case = build(True)
    _pretend()
    asked = [0.0]
    memory.require = lambda size, *_, **__: asked.append(size)
    [device] = topologies.get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1").devices
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in case.arguments(1.0)]
    lowered: Any = jax.jit(case.program).lower(*shapes)
    # The calls stay in the program. Only a runtime could take the functions that they call.
    lowered._lowering.compile_args["host_callbacks"] = ()  # noqa: SLF001
    # The assembler runs in child processes, whose time counts.
    start = sum(os.times()[:4])
    compiled = lowered.compile()
    seconds = sum(os.times()[:4]) - start
    text, sizes = compiled.as_text(), compiled.memory_analysis()
    reserved = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return Figures(
        seconds, text.count(" fusion("), reserved / 2**30, max(asked) / 2**30, *loops_of(text, case.batch)
    )


def report(cases: dict[str, Builder]) -> list[str]:
    """Print the table, and give the names of the cases that fail, are slow or have a serial loop."""
    if not importlib.util.find_spec("jax_plugins"):
        raise SystemExit(
            'This needs the CUDA build of JAX. In Python 3.12, pip install "jax[cuda13]==0.11.2".'
        )
    print(f"Compiled for an H100 by JAX {jax.__version__}, and not run")
    print(_ROW.format("Case", "CPU s", "Kernels", "Reserved GiB", "Guard GiB", "Rounds of the fixed loops"))
    failed = []
    for name, build in cases.items():
        try:
            found = in_new_process(_figures, build, seconds=3 * _MOST_SECONDS)
        except Failed as failure:
            print(f"{name:<18}FAILED: {failure}")
            failed.append(name)
            continue
        remarks = [str(rounds) for rounds in sorted(set(found.loops))]
        if found.serial:
            remarks.append(f"SERIAL: {found.serial}")
        if found.cpu_seconds > _MOST_SECONDS:
            remarks.append("TOO SLOW")
        sizes = f"{found.reserved_gib:.2f}", f"{found.guard_gib:.2f}"
        print(_ROW.format(name, f"{found.cpu_seconds:.1f}", found.kernels, *sizes, ", ".join(remarks)))
        if found.serial or found.cpu_seconds > _MOST_SECONDS:
            failed.append(name)
    return failed
