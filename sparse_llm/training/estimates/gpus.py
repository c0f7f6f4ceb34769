"""NVIDIA's figures for the GPUs that we can give an MFU or a plan for."""

from typing import NamedTuple


class Gpu(NamedTuple):
    words: str  # that its name holds
    tflops: float  # dense bf16
    gib: float  # of memory


# By the name that `train.plan_gpu` takes. Of those that match a device's name, the first counts.
GPUS = {
    "h100-nvl": Gpu("H100 NVL", 835, 93),
    "h100-pcie": Gpu("H100 PCIe", 756, 79),
    "h100": Gpu("H100", 989, 79),
    "h200-nvl": Gpu("H200 NVL", 835, 139),
    "h200": Gpu("H200", 989, 139),
    "gb200": Gpu("GB200", 2500, 184),
    "b200": Gpu("B200", 2250, 178),
    "a100-40gb": Gpu("A100 40GB", 312, 39),
    "a100": Gpu("A100", 312, 79),
    "l40s": Gpu("L40S", 362, 44),
}


def gpu_named(name: str) -> Gpu | None:
    words = set(name.replace("-", " ").split())
    return next((gpu for gpu in GPUS.values() if set(gpu.words.split()) <= words), None)
