"""Randomness that follows a seed, and leaves the caller's generators as they were."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np
import torch

CPU = torch.device("cpu")


def seed_of(*key: int) -> int:
    return int(np.random.SeedSequence(key).generate_state(1)[0])


@contextlib.contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seeds the generators of Python, NumPy and torch, the last on the CPU and on `device`."""
    python, numpy = random.getstate(), np.random.get_state()
    gpus = [device] if device.type == "cuda" else []
    try:
        with torch.random.fork_rng(devices=gpus):
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
            for gpu in gpus:
                torch.cuda.default_generators[gpu.index].manual_seed(seed)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
