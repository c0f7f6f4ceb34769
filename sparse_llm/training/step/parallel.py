"""Places the plain model on the ranks: DDP, FSDP2 or HSDP, and activation checkpointing."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from sparse_llm.config.schema import Config
from sparse_llm.distributed.world import World
from sparse_llm.errors import RunError
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.initial import build
from sparse_llm.model.transformer import Transformer


def place_model(model_config: ModelConfig, config: Config, world: World, dtype: torch.dtype) -> Transformer:
    """The model with empty fp32 weights. It is sharded block by block, so no rank ever holds all of it."""
    model = build(model_config, config.penalty())
    if not world.has_group or config.parallel == "ddp":
        return model.to(world.device)
    if scalar := next((name for name, weight in model.named_parameters() if weight.ndim == 0), None):
        raise RunError(f"FSDP cannot shard {scalar}, which has no dimensions; give it the shape [1].")
    mesh = _mesh(world, config.train.shards(world.size) if config.parallel == "hsdp" else world.size)
    for group in mesh.get_all_groups():  # a mesh's own groups have torch's default
        group.set_timeout(timedelta(minutes=config.train.timeout_minutes))
    # Inputs keep their type: the residual stream and RoPE's table must stay in fp32.
    policy = MixedPrecisionPolicy(param_dtype=dtype, reduce_dtype=torch.float32, cast_forward_inputs=False)
    for module in (*model.blocks, model):
        fully_shard(module.to(world.device), mesh=mesh, mp_policy=policy)
    return model


@functools.cache
def _mesh(world: World, shards: int) -> DeviceMesh:
    if shards == world.size:
        return init_device_mesh(world.device.type, (shards,))
    return init_device_mesh(world.device.type, (world.size // shards, shards), mesh_dim_names=("replicate", "shard"))


def wrap_model(model: Transformer, config: Config, world: World, dtype: torch.dtype, is_edited: bool) -> nn.Module:
    """The module to call in training. `model` keeps its parameters' names, so checkpoints suit any setting."""
    wrapped: nn.Module = model
    if world.has_group and config.parallel == "ddp":
        tokens = torch.zeros(1, 2, dtype=torch.int64, device=world.device)
        if is_edited:  # it may have weights that it does not use
            model(tokens, tokens)[0].backward()
        has_unused = is_edited and any(weight.grad is None for weight in model.parameters())
        model.zero_grad()
        options: dict[str, Any] = {"gradient_as_bucket_view": True, "find_unused_parameters": has_unused}
        wrapped = DistributedDataParallel(model, init_sync=False, **options)
        # DDP lays its buckets out anew after the first backward pass, which changes the order of its sums. Without
        # this throwaway pass, the first step after a resume would round differently from the unbroken run.
        with autocast(world, dtype):
            loss, _ = wrapped(tokens, tokens)
        loss.backward()
        clear_gradients(wrapped)
    return wrapped


def describe(wrapped: nn.Module) -> str | None:
    """Read from the model itself, such as "FSDP2 over nccl". None for a plain model."""
    kind = "FSDP2" if isinstance(wrapped, FSDPModule) else "DDP" * isinstance(wrapped, DistributedDataParallel)
    return f"{kind} over {dist.get_backend()}" if kind else None


def checkpoint_activations(model: Transformer) -> None:
    for block in model.blocks:
        block.forward = _recomputed(block.forward)


def _recomputed(forward: Callable[..., Any]) -> Callable[..., Any]:
    def recomputed(*args: Any) -> Any:
        return checkpoint(forward, *args, use_reentrant=False)

    return recomputed


def autocast(world: World, dtype: torch.dtype) -> torch.autocast:
    return torch.autocast(world.device.type, torch.bfloat16, enabled=dtype == torch.bfloat16)


@contextlib.contextmanager
def gradient_sync(module: nn.Module, enabled: bool) -> Iterator[None]:
    """Replicas exchange gradients on the last micro-batch only. Shards always do, or each would hold them whole."""
    if isinstance(module, FSDPModule):
        module.set_requires_all_reduce(enabled)
    with module.no_sync() if isinstance(module, DistributedDataParallel) and not enabled else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def unfrozen(model: nn.Module) -> Iterator[list[torch.Tensor]]:
    """Yields the frozen weights. They get gradients all the same, since DDP and compiled code expect a fixed set."""
    frozen = [weight.requires_grad_() for weight in model.parameters() if not weight.requires_grad]
    try:
        yield frozen
    finally:
        for weight in frozen:
            weight.requires_grad_(False)


def clear_gradients(module: nn.Module) -> None:
    # DDP's gradients are views of its buckets. Dropped, they would take that memory again during accumulation.
    module.zero_grad(set_to_none=not isinstance(module, DistributedDataParallel))


def reshard(model: nn.Module) -> None:
    """After a forward pass with no backward, FSDP leaves the root's parameters gathered."""
    if isinstance(model, FSDPModule):
        model.reshard()


def whole(tensor: Tensor) -> Tensor:
    """Gathers a sharded tensor; every rank must call it."""
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def local_rows(parameter: Tensor) -> tuple[Tensor, int]:
    """The rows that this rank holds, to be changed in place, and the index of the first."""
    if not isinstance(parameter, DTensor):
        return parameter.detach(), 0
    mesh = parameter.device_mesh
    rows_each = -(-len(parameter) // mesh.size(mesh.ndim - 1))  # as torch.chunk splits
    return parameter.to_local().detach(), rows_each * mesh.get_local_rank(mesh.ndim - 1)


def fill_weights(model: Transformer, weights: Iterable[tuple[str, Tensor]]) -> set[str]:
    """Copies this rank's part of each whole tensor into the model. Returns their names."""
    filled = set()
    for name, weight in weights:
        if (own := model.get_parameter(name)).shape != weight.shape:
            raise RunError(f"{name} is {list(weight.shape)} in the source, and an edit has made it {list(own.shape)}.")
        rows, first = local_rows(own)
        rows.copy_(weight[first : first + len(rows)] if weight.ndim else weight)
        filled.add(name)
    return filled
