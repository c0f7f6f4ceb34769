"""Compares the dry run's estimate with the devices, before anything is allocated."""

import itertools
import os
from dataclasses import replace
from typing import Any

import torch

from sparse_llm.model.config import ModelConfig
from sparse_llm.training.config import Config
from sparse_llm.training.dry_run import estimate
from sparse_llm.training.errors import RunError
from sparse_llm.training.setup import Setup
from sparse_llm.training.world import World

_USABLE = 0.92  # the rest goes to the context, NCCL's buffers and the allocator's gaps


def device_gib(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 2**30
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / int(os.environ.get("LOCAL_WORLD_SIZE", 1)) / 2**30


def check_memory(config: Config, shape: ModelConfig, setup: Setup, world: World) -> None:
    """Stops the run if its state cannot fit. Activations are a rougher guess, and get a warning."""
    room = min(world.gather(device_gib(world.device)))
    dtype: Any = setup.dtype
    config = replace(config, train=replace(config.train, dtype=dtype))
    state, activations = world.run_on_rank0(lambda: estimate(config, shape, world.size))
    if state + activations <= _USABLE * room:
        return
    overrides = fitting_overrides(config, shape, world.size, room)
    way_out = (
        f"This should fit: {' '.join(overrides)}" if overrides else "Use more or larger devices, or a smaller model."
    )
    problem = f"The run needs about {state + activations:.3g} GiB a device, which has {room:.3g}"
    if state > room:
        raise RunError(f"{problem}. {way_out}")
    world.say(f"{problem}, so it may run out of memory. {way_out}")


def fitting_overrides(config: Config, shape: ModelConfig, ranks: int, room: float) -> list[str]:
    """The first that fit: sharding costs least speed, then smaller micro-batches, then recomputing."""
    train = config.train
    batches, rows = train.accumulation(ranks)
    sizes = [size for size in range(rows, 0, -1) if batches * rows % size == 0]
    parallels: list[Any] = [config.parallel, *(["fsdp"] if ranks > 1 else [])]
    for recompute, size, parallel in itertools.product((train.activation_checkpointing, True), sizes, parallels):
        tried = replace(
            config, parallel=parallel, train=replace(train, micro_batch_size=size, activation_checkpointing=recompute)
        )
        if sum(estimate(tried, shape, ranks)) <= _USABLE * room:
            changes = {
                f"parallel={parallel}": parallel != config.parallel,
                f"train.micro_batch_size={size}": size != rows,
                "train.activation_checkpointing=true": recompute != train.activation_checkpointing,
            }
            return [override for override, changed in changes.items() if changed]
    return []
