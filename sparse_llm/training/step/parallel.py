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
from sparse_llm.model.transformer import Transformer
from sparse_llm.sparsity.penalties import find_penalty


def place_model(model_config: ModelConfig, config: Config, world: World, dtype: torch.dtype) -> Transformer:
    """The model with empty fp32 weights. It is sharded before it is allocated, so no rank ever holds all of it."""
    with torch.device("meta"):
        model = Transformer(model_config, find_penalty(config.sparsity.penalty))
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}  # an activation's, which are real
    if world.has_group and config.parallel != "ddp":
        if scalar := next((name for name, weight in model.named_parameters() if weight.ndim == 0), None):
            raise RunError(f"FSDP cannot shard {scalar}, which has no dimensions; give it the shape [1].")
        mesh = _mesh(world, config.train.shards(world.size) if config.parallel == "hsdp" else world.size)
        for group in mesh.get_all_groups():  # a mesh's own groups have torch's default
            group.set_timeout(timedelta(minutes=config.train.timeout_minutes))
        # Inputs keep their type: the residual stream and RoPE's table must stay in fp32.
        policy = MixedPrecisionPolicy(param_dtype=dtype, reduce_dtype=torch.float32, cast_forward_inputs=False)
        for module in (*model.blocks, model):
            fully_shard(module, mesh=mesh, mp_policy=policy)
    model.to_empty(device=world.device)
    for name, buffer in buffers.items():
        model.get_buffer(name).copy_(buffer)
    return model


@functools.cache
def _mesh(world: World, shards: int) -> DeviceMesh:
    if shards == world.size:
        return init_device_mesh(world.device.type, (shards,))
    return init_device_mesh(world.device.type, (world.size // shards, shards), mesh_dim_names=("replicate", "shard"))


def wrap_model(model: Transformer, config: Config, world: World, dtype: torch.dtype) -> nn.Module:
    """The module to call in training. `model` keeps its parameters' names, so checkpoints suit any setting."""
    wrapped: nn.Module = model
    if world.has_group and config.parallel == "ddp":
        wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True, init_sync=False)
        # DDP lays its buckets out anew after the first backward pass, which changes the order of its sums. Without
        # this throwaway pass, the first step after a resume would round differently from the unbroken run.
        tokens = torch.zeros(1, 2, dtype=torch.int64, device=world.device)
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
        return checkpoint(forward, *args, use_reentrant=False, preserve_rng_state=False)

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


def fill_weights(model: Transformer, weights: Iterable[tuple[str, Tensor]]) -> None:
    """Copies this rank's part of each whole tensor into the model."""
    for name, weight in weights:
        rows, first = local_rows(model.get_parameter(name))
        rows.copy_(weight[first : first + len(rows)] if weight.ndim else weight)
