"""Resolves `auto` settings to a concrete device, dtype and backend. All ranks agree on them before step 1."""

import json
import os
from dataclasses import asdict, dataclass, replace
from typing import Literal

import torch

from sparse_llm.config.schema import Config
from sparse_llm.distributed.world import World
from sparse_llm.durable import write_atomically
from sparse_llm.errors import RunError
from sparse_llm.model.attention import attention_kernel
from sparse_llm.model.config import ModelConfig
from sparse_llm.ops import bf16_is_fast
from sparse_llm.ops.gpu import allocator_settings
from sparse_llm.ops.native.backends import best_backend, resolve_backend
from sparse_llm.ops.plan import Layer, break_even_density
from sparse_llm.preflight import check_model, check_penalty
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.estimates.memory import check_memory

DTYPES = {"bf16": torch.bfloat16, "fp32": torch.float32}


@dataclass(frozen=True)
class Runtime:
    """The run's setup.json."""

    device: str
    dtype: str
    kernels: str  # a backend other than `auto`
    why_dense: str | None
    max_density: float | None  # the break-even density; None if the backend was named, and runs at any
    compiled: bool
    why_eager: str | None
    attention: str | None = None  # the kernel; earlier releases did not record it
    allocator: str | None = None  # the settings of torch's GPU allocator
    parallel: str | None = None  # such as "DDP over nccl"
    why_edited: str | None = None  # why no stock class computes the model

    def describe_kernels(self) -> str:
        if self.kernels == "dense":
            return f"dense ({self.why_dense})"
        limit = "" if self.max_density is None else f" for layers up to {100 * self.max_density:g}% active"
        return self.kernels + limit

    def save(self, folder: RunFolder) -> None:
        write_atomically(folder.setup, json.dumps(asdict(self), indent=1) + "\n")


def read_runtime(folder: RunFolder) -> Runtime | None:
    try:
        return Runtime(**json.loads(folder.setup.read_bytes())) if folder.setup.exists() else None
    except (ValueError, TypeError) as error:
        raise RunError(f"{folder.setup} is damaged; restore it, or delete it and it will be written again.") from error


def resolve_dtype(config: Config, world: World) -> Literal["bf16", "fp32"]:
    if config.train.dtype != "auto":
        return config.train.dtype
    fast = config.kernels.backend == "cuda-emulated" or all(world.gather(bf16_is_fast(world.device)))
    return "bf16" if fast else "fp32"


def resolve_runtime(config: Config, shape: ModelConfig, world: World, before: Runtime | None = None) -> Runtime:
    """All ranks call it. `before` is the runtime of the run that is being resumed."""
    train, device, dtype = config.train, world.device, resolve_dtype(config, world)
    compiled = compiles_by_default(device) if train.compile is None else train.compile
    resolved = replace(config, model=shape, train=replace(train, dtype=dtype, compile=compiled))
    room = min(world.gather(memory_gib(device)))
    if warning := world.run_on_rank0(lambda: check_memory(resolved, world.size, room)):
        world.say(warning)
    if penalty := config.penalty():
        world.run_on_rank0(lambda: check_penalty(config.sparsity.penalty, penalty, shape.neurons))
    why_edited, mismatch = world.run_on_rank0(lambda: check_model(shape, train.seq_len))
    kernels, why_dense = world.together(lambda: _own_kernels(resolved, device, DTYPES[dtype], mismatch))
    if why_dense := world.first_reason(why_dense):
        kernels = "dense"
    max_density = None
    if config.kernels.backend == "auto":
        layer = Layer(kernels, True, device, DTYPES[dtype], shape.hidden_size, shape.neurons, group=shape.gate_group)
        max_density = world.run_on_rank0(lambda: break_even_density(layer))
        if before and (before.device, before.dtype) == (device.type, dtype) and before.max_density is not None:
            if before.max_density != max_density:
                world.say(f"The run keeps the break-even density that it began with, not {100 * max_density:g}%.")
            max_density = before.max_density
    # An edit is checked and scored on the masked path alone, and varlen attention might lack it.
    attention = attention_kernel(shape, train.seq_len, train.mask_documents, device, DTYPES[dtype], not why_edited)
    allocator = allocator_settings() if device.type == "cuda" else None
    return Runtime(
        device.type, dtype, kernels, why_dense, max_density, compiled, None, attention, allocator, why_edited=why_edited
    )


def compiles_by_default(device: torch.device) -> bool:
    return device.type == "cuda"


def memory_gib(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 2**30
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / int(os.environ.get("LOCAL_WORLD_SIZE", 1)) / 2**30


def _own_kernels(
    config: Config, device: torch.device, dtype: torch.dtype, mismatch: str | None
) -> tuple[str, str | None]:
    backend, grouped = config.kernels.backend, config.model.gate_group > 1
    if reason := config.why_dense or mismatch:
        if backend not in ("auto", "dense"):
            raise RunError(f"kernels.backend={backend} cannot run, since {reason}; use kernels.backend=dense.")
        return "dense", reason
    if backend == "auto":
        return best_backend(device, dtype, grouped)
    return resolve_backend(backend, device, dtype, grouped), "kernels.backend=dense" if backend == "dense" else None
