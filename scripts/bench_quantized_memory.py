"""Measures the peak resident memory of loading a model with quantised weights and generating with it.

python scripts/bench_quantized_memory.py [MODEL] [--weights int8]

Without a model, one of the 0.5b shape is made, with random weights and about 31 active neurons per token.
"""

import argparse
import math
import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from sparse_llm.bench.workloads import synthetic_model
from sparse_llm.loading import load
from sparse_llm.model.config import ModelConfig
from sparse_llm.storage.location import locate
from sparse_llm.storage.pretrained import open_model


def peak_bytes() -> int:
    """Peak resident memory, from /proc: a new process inherits getrusage's peak from its parent."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def save_synthetic(folder: str) -> None:
    shape = ModelConfig(layers=8, hidden_size=2048, heads=32, vocab_size=49152)
    synthetic_model(shape, 29 / 5632, 2048, torch.device("cpu")).save_pretrained(folder)


def measure(source: str, weights: str, parameters: int) -> None:
    bare = peak_bytes()
    model: Any = load(source, weights=weights)
    print(f"{parameters:,} parameters; the bare process, with its imports, peaks at {bare / 1e6:,.0f} MB")
    print(f"after loading: {(peak_bytes() - bare) / parameters:.3f} bytes per parameter above that")
    for length in (16, 512):
        prompt = torch.randint(model.config.vocab_size, (1, length))
        model.generate(prompt, attention_mask=torch.ones_like(prompt), min_new_tokens=32, max_new_tokens=32)
        print(f"after 32 tokens from a prompt of {length}: {(peak_bytes() - bare) / parameters:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", help="a run, a folder in transformers format, or a hub id")
    parser.add_argument("--weights", choices=["int4", "int8"], default="int4", help="default: int4")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.model is None:
            save_synthetic(folder)
        source = arguments.model or folder
        parameters = sum(math.prod(weight.shape) for weight in open_model(locate(source)).weights.values())
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            fresh.submit(measure, source, arguments.weights, parameters).result()


if __name__ == "__main__":
    main()
