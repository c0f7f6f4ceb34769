"""Autotunes the gate GEMM on a GPU: one of ours, which packs TwELL in its epilogue, or torch's and a packing kernel."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from sparse_llm.ops.native.block import empty_twell, run_gate
from sparse_llm.ops.native.build import cached_result
from sparse_llm.ops.native.library import TILE, Kernels, Library

_BLOCK_TOKENS = 128


class GemmAutotuner:
    """Benchmarks the GEMMs once for each weight shape, and selects the fastest.

    The choice is cached beside the library. The GEMMs round differently, so if each process timed them again, a near
    tie could make a resumed run differ from an uninterrupted one.
    """

    trial_tokens = 8192

    def __init__(self, library: Library, gemms: Sequence[int], sm_count: int, device_name: str) -> None:
        self._library, self._gemms, self._sm_count = library, list(gemms), sm_count
        self._device_name = device_name
        self._chosen: dict[torch.Size, int | None] = {}

    def __call__(self, tokens: int, gate: Tensor, slots: int) -> int | None:
        neurons, hidden = gate.shape
        # With few tokens our tiles would leave SMs idle, whereas torch's GEMM splits the work finer.
        if hidden % 8 or -(-tokens // _BLOCK_TOKENS) * -(-neurons // TILE) < self._sm_count:
            return None
        if gate.shape not in self._chosen:
            if gate.is_cuda and torch.cuda.is_current_stream_capturing():
                return None
            self._chosen[gate.shape] = cached_result(
                self._library.path,
                ("route", self._device_name, self._gemms, neurons, hidden),
                lambda: min([None, *self._gemms], key=lambda gemm: self._seconds(gemm, gate)),
            )
        return self._chosen[gate.shape]

    def _seconds(self, gemm: int | None, like: Tensor) -> float:
        generator = torch.Generator(like.device).manual_seed(0)
        neurons, hidden = like.shape
        x = like.new_empty(self.trial_tokens, hidden).normal_(generator=generator)
        gate = torch.empty_like(like).normal_(std=hidden**-0.5, generator=generator)
        x[:, 0], gate[:, 0] = 2.5, -1  # about 0.6% active
        kernels = Kernels(self._library, x, neurons)
        twell = empty_twell(kernels, 32)
        times = []
        for _ in range(5):
            started = time.perf_counter()
            for _ in range(4):
                run_gate(kernels, gemm, x, gate, twell)
            twell.tiles[0, 0, 0, 0].item()  # waits for the device
            times.append(time.perf_counter() - started)
        return min(times[1:])
