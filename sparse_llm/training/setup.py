"""What the settings that say `auto` come to. All ranks agree on it before step 1, and the run's folder records it."""

import json
from dataclasses import asdict, dataclass

import torch

from sparse_llm.durable import write_atomically
from sparse_llm.ops import bf16_is_fast
from sparse_llm.ops.native.backends import best_backend, resolve_backend
from sparse_llm.ops.plan import Layer, break_even_density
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

    @property
    def torch_dtype(self) -> torch.dtype:
        return DTYPES[self.dtype]

    def describe_kernels(self) -> str:
        if self.kernels == "dense":
            return f"dense ({self.why_dense})"
        return self.kernels + (
            "" if self.max_density is None else f" for layers up to {100 * self.max_density:g}% active"
        )

    def save(self, folder: RunFolder) -> None:
        write_atomically(folder.setup, json.dumps(asdict(self), indent=1) + "\n")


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
    if why_dense := _first_reason(world, why_dense):
        kernels = "dense"
    max_density = None
    if config.kernels.backend == "auto":
        layer = Layer(kernels, True, world.device, DTYPES[dtype], config.model.hidden_size, config.model.neurons)
        max_density = world.run_on_rank0(lambda: break_even_density(layer))
        if before and (before.device, before.dtype) == (world.device.type, dtype) and before.max_density is not None:
            if before.max_density != max_density:
                world.say(f"The run keeps the limit of active neurons that it began with, not {100 * max_density:g}%.")
            max_density = before.max_density
    wanted = compiles_by_default(world.device) if config.train.compile is None else config.train.compile
    why_eager = _first_reason(world, _compile_obstacle(world.device)) if wanted else None
    if why_eager and config.train.compile:
        raise RunError(f"train.compile=true cannot be met: {why_eager}. Repair that, or use train.compile=false.")
    return Setup(world.device.type, dtype, kernels, why_dense, max_density, wanted and not why_eager, why_eager)


def compiles_by_default(device: torch.device) -> bool:
    return device.type == "cuda"


def _own_kernels(config: Config, device: torch.device, dtype: torch.dtype) -> tuple[str, str | None]:
    backend = config.kernels.backend
    if config.model.activation != "relu":
        return "dense", f"{config.model.activation} has no zeros"
    if backend == "auto":
        return best_backend(device, dtype)
    return resolve_backend(backend, device, dtype), "kernels.backend=dense" if backend == "dense" else None


def _first_reason(world: World, reason: str | None) -> str | None:
    reasons = world.gather(reason)
    return next(
        (text if all(reasons) else f"on rank {rank}, {text}" for rank, text in enumerate(reasons) if text), None
    )


def _compile_obstacle(device: torch.device) -> str | None:
    try:
        torch.compile(lambda x: x.sin() + 1, fullgraph=True)(torch.ones(8, device=device))
    except Exception as error:  # Triton's, the C compiler's or the cache's
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        return f"torch.compile does not build ({cause})"
    return None
