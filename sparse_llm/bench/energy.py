"""Energy counters: NVML for a GPU, RAPL for the CPU's packages."""

from collections.abc import Callable
from pathlib import Path

import torch

# Starts a measurement, and returns the function that ends it with the joules used.
Meter = Callable[[], Callable[[], float]]


class NoMeter(Exception):
    """Energy cannot be measured on this machine; the message says why."""


def open_meter(device: torch.device) -> Meter:
    return _nvml(device) if device.type == "cuda" else rapl(Path("/sys/class/powercap"))


def _nvml(device: torch.device) -> Meter:
    try:
        import pynvml
    except ImportError as error:
        raise NoMeter("NVML needs `pip install nvidia-ml-py`") from error
    try:
        pynvml.nvmlInit()
        # By UUID, since NVML does not follow CUDA_VISIBLE_DEVICES.
        handle = pynvml.nvmlDeviceGetHandleByUUID(f"GPU-{torch.cuda.get_device_properties(device).uuid}")
        pynvml.nvmlDeviceGetTotalEnergyConsumption(handle)
    except pynvml.NVMLError as error:
        raise NoMeter(f"NVML: {error}") from error

    def start() -> Callable[[], float]:
        before = pynvml.nvmlDeviceGetTotalEnergyConsumption(handle)
        return lambda: (pynvml.nvmlDeviceGetTotalEnergyConsumption(handle) - before) / 1e3

    return start


def rapl(root: Path) -> Meter:
    def read(name: str) -> list[int]:
        return [int((zone / name).read_text()) for zone in zones]

    try:
        # Other zones are parts of a package, or the whole platform, and would count twice.
        zones = [zone for zone in root.glob("intel-rapl:*") if (zone / "name").read_text().startswith("package")]
        ranges, _ = read("max_energy_range_uj"), read("energy_uj")
    except OSError as error:
        raise NoMeter(
            f"RAPL's counters cannot be read ({error.strerror}); most systems restrict them to root"
        ) from error
    if not zones:
        raise NoMeter("this machine has no RAPL counters")

    def start() -> Callable[[], float]:
        before = read("energy_uj")
        return lambda: sum((b - a) % wrap for a, b, wrap in zip(before, read("energy_uj"), ranges, strict=True)) / 1e6

    return start
