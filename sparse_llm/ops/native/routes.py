"""Which gate GEMM a GPU uses: one of ours with the packing in its epilogue, or torch's and a packing kernel."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from sparse_llm.ops.native.block import empty_twell, run_gate
from sparse_llm.ops.native.build import remembered
from sparse_llm.ops.native.library import TILE, Kernels, Library

_BLOCK_TOKENS = 128


class FastestRoute:
    """Times the routes once for each weight shape.

    The winner is kept beside the library. Routes round differently, so a close race run anew by each process would
    keep a resumed run from repeating the unbroken one.
    """

    trial_tokens = 8192

    def __init__(self, library: Library, routes: Sequence[int], processors: int, device_name: str) -> None:
        self._library, self._routes, self._processors = library, list(routes), processors
        self._device_name = device_name
        self._chosen: dict[torch.Size, int | None] = {}

    def __call__(self, tokens: int, gate: Tensor, slots: int) -> int | None:
        neurons, hidden = gate.shape
        # With few tokens our tiles would leave processors idle, where torch's GEMM splits the work finer.
        if hidden % 8 or -(-tokens // _BLOCK_TOKENS) * -(-neurons // TILE) < self._processors:
            return None
        if gate.shape not in self._chosen:
            if gate.is_cuda and torch.cuda.is_current_stream_capturing():
                return None
            self._chosen[gate.shape] = remembered(
                self._library.path,
                ("route", self._device_name, self._routes, neurons, hidden),
                lambda: min([None, *self._routes], key=lambda route: self._seconds(route, gate)),
            )
        return self._chosen[gate.shape]

    def _seconds(self, route: int | None, like: Tensor) -> float:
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
                run_gate(kernels, route, x, gate, twell)
            twell.tiles[0, 0, 0, 0].item()  # waits for the device
            times.append(time.perf_counter() - started)
        return min(times[1:])
