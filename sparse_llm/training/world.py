"""The processes of a run: their devices, and how they agree on results and on failures."""

import functools
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from sparse_llm.data.errors import DataError, Outage
from sparse_llm.model.config import ModelError
from sparse_llm.ops import KernelError
from sparse_llm.ops.gpu import unusable_gpu, use_expandable_segments
from sparse_llm.ops.native.hardware import keep_freed_memory
from sparse_llm.training.errors import DataOutage, RunError

T = TypeVar("T")

# Ranks wait here for one that lists a data set, retries a download or evaluates. A dead peer is noticed at once.
_HOST_TIMEOUT = timedelta(hours=6)


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device
    # Both are gloo, so they never wait for a GPU. Checkpoints are written by a thread, which needs its own group.
    host_group: dist.ProcessGroup | None = None
    checkpoint_group: dist.ProcessGroup | None = None

    def gather(self, value: T, group: dist.ProcessGroup | None = None) -> list[T]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=group or self.host_group)
        return values

    def together(self, work: Callable[[], T], group: dist.ProcessGroup | None = None) -> T:
        """Runs `work` on every rank. If it fails on one, all raise with the cause, and none is left waiting."""
        result: Any = None
        cause, is_outage = None, False
        try:
            result = work()
        except (RunError, DataError, ModelError, KernelError, OSError) as error:
            cause, is_outage = _describe(error), isinstance(error, Outage)
        causes, outages = zip(*self.gather((cause, is_outage), group), strict=True)
        for rank, cause in enumerate(causes):
            if cause is not None:
                kind = DataOutage if outages[rank] else RunError
                raise kind(cause if all(causes) or rank == 0 else f"On rank {rank}: {cause}")
        return result

    def run_on_rank0(self, work: Callable[[], T], group: dist.ProcessGroup | None = None) -> T:
        """Runs `work` on rank 0, and gives every rank its result or its failure."""
        result: Any = self.together(work if self.rank == 0 else lambda: None, group)
        return self.gather(result, group)[0]

    def say(self, text: str) -> None:
        if self.rank == 0:
            print(text, flush=True)


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space, then run the same command again."
    return str(error)


@functools.cache
def join(device_type: str, timeout_minutes: float, expect_gpu: bool = False) -> World:
    """Makes the process group once a process: the jobs of a sweep under torchrun must share it."""
    if device_type != "cpu":
        _check_gpu(device_type, expect_gpu)
    device = _choose_device(device_type)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return World(0, 1, device)
    if not dist.is_initialized():
        on_gpu = device.type == "cuda"
        timeout = timedelta(minutes=timeout_minutes)
        store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
        _require_alike(dist.PrefixStore("devices", store), rank, size, device)
        dist.init_process_group(
            "nccl" if on_gpu else "gloo",
            store=dist.PrefixStore("default_pg", store),
            rank=rank,
            world_size=size,
            timeout=timeout,
            device_id=device if on_gpu else None,
        )
    host, checkpoint = (dist.new_group(backend="gloo", timeout=_HOST_TIMEOUT) for _ in range(2))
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
    if index >= torch.cuda.device_count():
        raise RunError(
            f"train.device={device_type} needs GPU {index}, but PyTorch sees {torch.cuda.device_count()} here; "
            f"start one rank a GPU, or use train.device=cpu."
        )
    use_expandable_segments()
    torch.cuda.set_device(index)
    return torch.device("cuda", index)
