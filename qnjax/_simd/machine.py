"""The processor that kernels are compiled for, and the cores that they may use."""

import contextlib
import functools
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

from qnjax._simd.ir import Unsupported

# A container sees its own limits here.
_CONTROL_GROUP = Path("/sys/fs/cgroup")


class Machine(NamedTuple):
    triple: str
    cpu: str
    features: str
    register_bytes: int

    @property
    def has_mask_registers(self) -> bool:
        return "+avx512f" in self.features.split(",")

    def narrowed(self) -> "Machine":
        """Without AVX-512."""
        features = re.sub(r"\+(avx512|avx10)", r"-\1", self.features)
        return self._replace(features=features, register_bytes=min(self.register_bytes, 32))


@functools.cache
def this_machine() -> Machine:
    """XLA's flag `--xla_cpu_max_isa` limits the instructions here as it does there."""
    import llvmlite.binding as llvm  # slow to import

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
    if os.name != "posix":
        raise Unsupported("this operating system, which has no POSIX threads")
    if triple.startswith(("aarch64", "arm64")):
        return Machine(triple, cpu, "+neon", 16)
    features = llvm.get_host_cpu_features()
    limit = "".join(re.findall(r"xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))[-1:])
    if not (features.get("avx2") and features.get("fma")) or limit.upper() in ("SSE4_2", "AVX"):
        raise Unsupported("this processor, which has neither AVX2 nor Arm's NEON")
    machine = Machine(triple, cpu, features.flatten(), 64 if features.get("avx512vl") else 32)
    return (
        machine if machine.register_bytes == 64 and limit.upper() != "AVX2" else machine.narrowed()
    )


def usable_cores() -> int:
    """The cores that the process may run on, or fewer if its container has a CPU quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(cores, _quota(_CONTROL_GROUP)))


def _quota(folder: Path) -> float:
    """The CPU quota in cores, from Linux's cgroup v2 files or else from those of v1."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        # Without a quota, the first number reads "max" or −1.
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(
                int, " ".join((folder / name).read_text() for name in names).split()
            )
            return quota / period if quota > 0 else math.inf
    return math.inf
