"""Clocks and peak memory, on the CPU or an accelerator."""

import ctypes
import platform
import re
import time
from contextlib import suppress
from pathlib import Path

import torch


def clock(device: str) -> float:
    """Seconds, once the device has finished its queued work."""
    if device != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def reset_peak_memory(device: str) -> None:
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)
        return
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory(device: str) -> float:
    """MiB since the last reset: allocated on CUDA, resident on Linux, NaN elsewhere."""
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device) / 2**20
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) / 1024
    return float("nan")


def describe(device: str) -> str:
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else platform.machine()
    return f"{device} ({name}), {torch.get_num_threads()} threads, torch {torch.__version__}"
