"""Chooses each rank's device, and makes the process groups."""

import functools
import os
import sys
from datetime import timedelta

import torch
import torch.distributed as dist

from sparse_llm.distributed.world import World
from sparse_llm.errors import RankFailure, RunError, one_line
from sparse_llm.ops.gpu import unusable_gpu, use_expandable_segments
from sparse_llm.ops.native.hardware import keep_freed_memory
from sparse_llm.ops.native.spinning import share_cores

# Ranks wait here for one that lists a data set, retries a download or evaluates. A dead peer is noticed at once.
_HOST_TIMEOUT = timedelta(hours=6)


@functools.cache
def join(device_type: str, timeout_minutes: float, expect_gpu: bool = False) -> World:
    """Makes the process groups once per process, since the jobs of a sweep under torchrun must share them."""
    if device_type != "cpu":
        _check_gpu(device_type, expect_gpu)
    device = _choose_device(device_type)
    if device.type == "cpu":
        share_cores()
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 and os.environ.get("SPARSE_LLM_GROUP_OF_ONE") != "1":
        return World(0, 1, device)
    try:
        return _meet(device, timedelta(minutes=timeout_minutes))
    except (RuntimeError, ValueError) as error:
        place = f"{os.environ.get('MASTER_ADDR')}:{os.environ.get('MASTER_PORT')}"
        raise RankFailure(
            f"Rank {os.environ.get('RANK')} did not meet the others at {place} within {timeout_minutes:g} minutes "
            f"({one_line(error)}); check that all of them started, and MASTER_ADDR and GLOO_SOCKET_IFNAME."
        ) from error


def _meet(device: torch.device, timeout: timedelta) -> World:
    if not dist.is_initialized():
        on_gpu = device.type == "cuda"
        store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
        # torchrun's store outlives a restart, with the last attempt's addresses and failures in it.
        store = dist.PrefixStore(f"attempt {os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
        _require_alike(dist.PrefixStore("devices", store), rank, size, device)
        dist.init_process_group(
            "nccl" if on_gpu else "gloo",
            store=dist.PrefixStore("default_pg", store),
            rank=rank,
            world_size=size,
            timeout=timeout,
            device_id=device if on_gpu else None,
        )
    host, checkpoint = (dist.new_group(backend="gloo", timeout=timeout) for _ in range(2))
    for group in (host, checkpoint):  # patient only once they have met
        group.set_timeout(_HOST_TIMEOUT)
    return World(dist.get_rank(), dist.get_world_size(), device, host, checkpoint)


def _require_alike(store: dist.Store, rank: int, size: int, device: torch.device) -> None:
    """A node that sees no GPU would wait in gloo for ranks that wait in NCCL."""
    store.set(str(rank), device.type)
    kinds = [kind.decode() for kind in store.multi_get([str(other) for other in range(size)])]
    if len(set(kinds)) > 1:
        store.set(f"read by {rank}", "")
        if rank == 0:  # which may hold the store
            store.wait([f"read by {other}" for other in range(size)])
        raise RunError(f"Rank {kinds.index('cpu')} sees no GPU, and others do; repair its node, or leave it out.")


def leave() -> None:
    """Under NCCL this is a collective, so a rank that has failed alone must not call it."""
    join.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


def _check_gpu(device_type: str, expect_gpu: bool) -> None:
    """A run never lands on the CPU in silence where a GPU was there to use, or was expected."""
    problem = unusable_gpu()
    if problem and (expect_gpu or device_type == "cuda"):
        raise RunError(f"{problem}, or use train.device=cpu.")
    if expect_gpu and device_type == "auto" and not torch.cuda.is_available():
        problem = "PyTorch sees no GPU, and this recipe is sized for GPUs; recipe=small is sized for a CPU"
    if problem and int(os.environ.get("LOCAL_RANK", 0)) == 0:
        print(f"Warning: running on the CPU. {problem}. train.device=cpu silences this.", file=sys.stderr, flush=True)


def _choose_device(device_type: str) -> torch.device:
    if device_type == "cpu" or (device_type == "auto" and not torch.cuda.is_available()):
        keep_freed_memory()
        return torch.device("cpu")
    index = int(os.environ.get("LOCAL_RANK", 0))
    if "SLURM_GPUS_PER_TASK" in os.environ and "TORCHELASTIC_RUN_ID" not in os.environ:  # each task sees only its own
        index = 0
    if index >= torch.cuda.device_count():
        raise RunError(
            f"train.device={device_type} needs GPU {index}, but PyTorch sees {torch.cuda.device_count()} here; "
            f"start one rank per GPU, or use train.device=cpu."
        )
    use_expandable_segments()
    torch.cuda.set_device(index)
    return torch.device("cuda", index)
