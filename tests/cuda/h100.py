"""The emulator's counts for the paper's block, and the model of an H100 in docs/cuda.md that they feed.

python -m tests.cuda.h100 RUN TEXT
"""

import ctypes
import sys
from typing import NamedTuple

import torch
from tabulate import tabulate

from sparse_llm.ops.native import block
from sparse_llm.ops.native.library import Kernels
from tests.cuda.emulated import open_emulated

TOKENS, HIDDEN, NEURONS, NONZEROS, DEAD = 16384, 2048, 5632, 29, 0.3
# A second: FLOPs of WGMMA and of mma.sync, and bytes from memory, from L2, and for one warp on its own.
WGMMA, MMA, MEMORY, L2, WARP = 700e12, 450e12, 3e12, 5e12, 10e9
LAUNCH = 2e-6


class Launch(NamedTuple):
    loaded_bytes: int
    longest_warp_bytes: int
    tensor_flops: int


class Counted(Kernels):
    """Notes each call's launches."""

    def run(self, name, *arguments):
        super().run(name, *arguments)
        counts = (ctypes.c_int64 * 3 * 64)()
        launches = [Launch(*row) for row in counts[: self.library.functions.emulator_take_counts(counts, 64)]]
        self.calls.append((name, launches))


def count(active):
    """The calls that follow the gate, in inference and in training, for this [tokens, neurons] pattern."""
    tokens, neurons = active.shape
    x, weight = (torch.zeros(rows, HIDDEN, dtype=torch.bfloat16) for rows in (tokens, neurons))
    kernels, weights = Counted(open_emulated(), x, neurons), block.Weights(weight, weight, weight)
    kernels.library.functions.emulator_count(True)
    try:
        kernels.calls = []
        twell = block.gate_to_twell(kernels, x, weight, 32, active.bfloat16())
        forward = kernels.calls = []
        block.twell_to_output(kernels, twell, x, weights)
        training = kernels.calls = []
        saved, _, needed = block.twell_to_activations(kernels, twell, x, weights, 128, tokens // 8)
        assert needed <= tokens // 8
        block.activations_to_output(kernels, saved, weight)
        block.gradients(kernels, saved, x, weights, x, torch.zeros(tokens), of_weights=True)
    finally:
        kernels.library.functions.emulator_count(False)
    return forward, training


def loaded(calls):
    return sum(launch.loaded_bytes for _, launches in calls for launch in launches)


def longest(calls):
    return max(launch.longest_warp_bytes for _, launches in calls for launch in launches)


def even(tokens, nonzeros=NONZEROS):
    return torch.rand(tokens, NEURONS, generator=torch.Generator().manual_seed(0)) < nonzeros / NEURONS


def with_dense_tokens(active):
    return active | (torch.arange(len(active)) % 100 == 50)[:, None]


def widened(active):
    """A narrow layer at the paper's width, dead share and count, or None if it is too sparse for that.

    Each living neuron copies one of the layer's living ones, and then drops firings at random, down to the count.
    """
    generator = torch.Generator().manual_seed(0)
    living = active[:, active.any(0)]
    wide = living[:, torch.randint(living.shape[1], (NEURONS,), generator=generator)]
    wide[:, torch.randperm(NEURONS, generator=generator)[: round(DEAD * NEURONS)]] = False
    kept = NONZEROS * len(wide) / wide.count_nonzero()
    return wide & (torch.rand(wide.shape, generator=generator) < kept) if kept <= 1 else None


def trained_layers(run, text):
    from sparse_llm.analysis.text import pack
    from sparse_llm.bench.models import ModelPair
    from sparse_llm.data.formats.documents import read_documents
    from sparse_llm.loading import load_stock, load_tokenizer

    model = load_stock(run, torch.device("cpu"), torch.float32)
    ids = torch.tensor(pack(read_documents([text]), load_tokenizer(run), TOKENS))
    ids = ids.view(-1, model.config.max_position_embeddings)
    return [layer.x @ layer.gate.T > 0 for layer, _ in ModelPair(model, ids, "auto").watch(ids)]


def seconds(calls, tokens):
    """The gate, and then each call's slowest resource, its launches, and the longest warp of each, as if begun last."""
    rows, weight, pattern = 2 * tokens * HIDDEN, 2 * NEURONS * HIDDEN, tokens * NEURONS // 2
    streamed = {
        "twell_to_output": pattern + 2 * rows + 3 * weight,
        "twell_to_hybrid": 2 * pattern,  # with the zeroing of its buffers
        "hybrid_activate": 0,
        "hybrid_transpose": pattern,
    }
    total, tails = dense_seconds(tokens, 1, 0), 0.0
    for name, launches in calls:
        busy = sum(max(launch.loaded_bytes / L2, launch.tensor_flops / MMA) for launch in launches)
        total += max(busy, streamed.get(name, rows + 2 * weight) / MEMORY) + LAUNCH * len(launches)
        tails += sum(launch.longest_warp_bytes for launch in launches) / WARP
    return total + tails, tails


def dense_seconds(tokens, gemms, passes):
    return gemms * (2 * tokens * HIDDEN * NEURONS / WGMMA) + passes * (2 * tokens * NEURONS / MEMORY)


def main(run, text):
    workloads = {"even": even(TOKENS), "even, 1% of tokens dense": with_dense_tokens(even(TOKENS))}
    for layer, active in enumerate(trained_layers(run, text)):
        if (wide := widened(active)) is not None:
            workloads[f"trained layer {layer}"] = wide
    rows = []
    for name, active in workloads.items():
        for work, calls, dense in zip(("forward", "training"), count(active), ((3, 5), (9, 14)), strict=True):
            time, tails = seconds(calls, TOKENS)
            counts = (loaded(calls) / 1e9, longest(calls) / 1e3)
            rows.append((name, work, *counts, 1e6 * time, 1e6 * tails, dense_seconds(TOKENS, *dense) / time))
    headers = ("activity", "work", "loaded, GB", "longest warp, kB", "model, µs", "of it tails", "ratio")
    print(tabulate(rows, headers, "github", floatfmt=("", "", ".1f", ".0f", ".0f", ".0f", ".2f")))


if __name__ == "__main__":
    main(*sys.argv[1:])
