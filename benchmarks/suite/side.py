"""One side of a race, in a process of its own."""

import contextlib
import math
import re
import time
from pathlib import Path

import jax
from cases import CASES

from jaxcat.study.speed.workloads import TOLERANCE, Results, Workload, difference

_work: Workload
_batching: str | None  # None for the plain script
_resident = math.nan


def _memory(field: str) -> float:
    """Bytes, where Linux tells them."""
    with contextlib.suppress(OSError):
        return 1024 * int(
            re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        )
    return math.nan


def prepare(name: str, scale: int, batching: str | None) -> tuple[str, int]:
    """Build the workload here, as its user would. Gives its size in words, and its run-steps."""
    global _work, _batching, _resident
    (size, _work), _batching = CASES[name](scale), batching
    jax.devices()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        _resident = _memory("VmRSS")
    return size, _work.run_steps


def call() -> tuple[float, Results]:
    began = time.perf_counter()
    results = _work.by_script() if _batching is None else _work.by_jaxcat(_batching)
    return time.perf_counter() - began, results


def peak() -> float:
    return _memory("VmHWM") - _resident


def batching() -> str:
    return _work.chosen(_batching or "auto")


def disagreement(ours: Results) -> float:
    """As a multiple of what rounding may cause."""
    return difference(ours, _work.expected()) / TOLERANCE[_work.dtype]
