"""What the settings that say `auto` come to. All ranks agree on it before step 1, and the run's folder records it."""

import json
from dataclasses import asdict, dataclass

import torch

from sparse_llm.durable import write_atomically
from sparse_llm.model.attention import attention_kernel
from sparse_llm.ops import bf16_is_fast
from sparse_llm.ops.gpu import allocator_settings
from sparse_llm.ops.native.backends import best_backend, resolve_backend
from sparse_llm.ops.plan import MARGIN, Layer, break_even_density
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.config import Config
from sparse_llm.training.errors import RunError
from sparse_llm.training.world import World

DTYPES = {"bf16": torch.bfloat16, "fp32": torch.float32}


@dataclass(frozen=True)
class Setup:
    device: str
    dtype: str
    kernels: str  # a backend other than `auto`
    why_dense: str | None
    max_density: float | None  # None if the backend was named, and runs at any
    compiled: bool
    why_eager: str | None
    attention: str | None = None  # the kernel; earlier releases did not record it
    allocator: str | None = None  # the settings of torch's GPU allocator

    @property
    def torch_dtype(self) -> torch.dtype:
        return DTYPES[self.dtype]

    def describe_kernels(self) -> str:
        if self.kernels == "dense":
            return f"dense ({self.why_dense})"
        return self.kernels + (
            "" if self.max_density is None else f" for layers up to {100 * self.max_density:g}% active"
        )

    def target_warning(self, target: float | None) -> str | None:
        return None if self.kernels == "dense" else target_warning(target, self.max_density)

    def save(self, folder: RunFolder) -> None:
        write_atomically(folder.setup, json.dumps(asdict(self), indent=1) + "\n")


def target_warning(target: float | None, max_density: float | None) -> str | None:
    if target is None or max_density is None or target * MARGIN <= max_density:
        return None
    limit = max_density / MARGIN
    return (
        f"Warning: sparsity.target={target:g} lies above the break-even density: on this device a layer moves to the "
        f"sparse kernels only below {100 * limit:.2g}% active, so most layers will stay dense. For a speed-up, use "
        f"sparsity.target={0.85 * limit:.1g} or less."
    )


def read_setup(folder: RunFolder) -> Setup | None:
    try:
        return Setup(**json.loads(folder.setup.read_bytes())) if folder.setup.exists() else None
    except (ValueError, TypeError) as error:
        raise RunError(f"{folder.setup} is damaged; restore it, or delete it to have it made anew.") from error


def agreed_dtype(config: Config, world: World) -> str:
    if config.train.dtype != "auto":
        return config.train.dtype
    fast = config.kernels.backend == "cuda-emulated" or all(world.gather(bf16_is_fast(world.device)))
    return "bf16" if fast else "fp32"


def agree(config: Config, world: World, before: Setup | None = None) -> Setup:
    """All ranks call it. `before` is the setup of the run that is being resumed."""
    dtype = agreed_dtype(config, world)
    kernels, why_dense = world.together(lambda: _own_kernels(config, world.device, DTYPES[dtype]))
    if why_dense := first_reason(world, why_dense):
        kernels = "dense"
    max_density = None
    if config.kernels.backend == "auto":
        layer = Layer(kernels, True, world.device, DTYPES[dtype], config.model.hidden_size, config.model.neurons)
        max_density = world.run_on_rank0(lambda: break_even_density(layer))
        if before and (before.device, before.dtype) == (world.device.type, dtype) and before.max_density is not None:
            if before.max_density != max_density:
                world.say(f"The run keeps the limit of active neurons that it began with, not {100 * max_density:g}%.")
            max_density = before.max_density
    train, on_gpu = config.train, world.device.type == "cuda"
    compiled = compiles_by_default(world.device) if train.compile is None else train.compile
    attention = attention_kernel(config.model, train.seq_len, train.mask_documents, world.device, DTYPES[dtype])
    allocator = allocator_settings() if on_gpu else None
    return Setup(world.device.type, dtype, kernels, why_dense, max_density, compiled, None, attention, allocator)


def compiles_by_default(device: torch.device) -> bool:
    return device.type == "cuda"


def _own_kernels(config: Config, device: torch.device, dtype: torch.dtype) -> tuple[str, str | None]:
    backend = config.kernels.backend
    if config.model.activation != "relu":
        return "dense", f"{config.model.activation} has no zeros"
    if backend == "auto":
        return best_backend(device, dtype)
    return resolve_backend(backend, device, dtype), "kernels.backend=dense" if backend == "dense" else None


def first_reason(world: World, reason: str | None) -> str | None:
    reasons = world.gather(reason)
    return next(
        (text if all(reasons) else f"on rank {rank}, {text}" for rank, text in enumerate(reasons) if text), None
    )
