"""Benchmarks reading published data: large shards on a stand-in hub, and token shards on one core.

usage: python -m tests.data.bench_shards TEXT_FILES [tokens] [hub] [memory]

The hub has 1,000 shards that each hold 512 MB of the text, repeated and numbered. Batches are 512 x 2048 tokens.
`memory` reads much further than `hub`, by skipping the tokenizer.
"""

import json
import multiprocessing
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import accumulate, cycle, islice, takewhile
from pathlib import Path

import numpy as np
import zstandard
from tabulate import tabulate

from sparse_llm.data.config import DataConfig
from sparse_llm.data.corpus import open_corpus
from sparse_llm.data.formats.documents import read_documents
from sparse_llm.data.prepare.preparation import prepare
from sparse_llm.data.tokenizer import fetch_tokenizer
from tests.data.hub_server import HubServer, parquet_bytes
from tests.data.shards.writers import WRITERS, parquet

TOKENIZER, SHARDS, SHARD_BYTES, TOKENS = "HuggingFaceTB/SmolLM2-135M", 1000, 512_000_000, 100_000_000
SHAPE = {"seed": 0, "batch_size": 512, "seq_len": 2048}


def in_fresh_process(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def repeated(documents, total):
    count = sum(1 for _ in takewhile(total.__gt__, accumulate(map(len, cycle(documents)))))
    return list(islice(cycle(documents), count))


def read(cfg, folder, steps, rank=0, ranks=1, state=None, tokenise=True):
    """Seconds to the first batch and after it, peak MiB in memory and on disk, and the last position."""
    started = time.perf_counter()
    prepare(cfg, folder)
    corpus = open_corpus(cfg, folder)
    if not tokenise:
        corpus._encode = lambda texts, _: [np.zeros(len(text) // 4 + 1, np.int32) for text in texts]
    with corpus.batches(**SHAPE, rank=rank, world_size=ranks, state=state) as loader:
        batch, first = next(loader), time.perf_counter()
        for _ in range(steps - 1):
            batch = next(loader)
        seconds = time.perf_counter() - first
        disk = sum(path.stat().st_size for path in folder.parent.rglob("*") if path.is_file())
    memory = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return first - started, seconds, memory / 2**10, disk / 2**20, batch.state


def bench_hub(texts, scratch, only_memory=False):
    tokens = sum(len(one) + 1 for one in fetch_tokenizer(TOKENIZER)[0].encode_batch_fast(texts))
    numbered = [f"{i}. {text}" for i, text in enumerate(repeated(texts, SHARD_BYTES))]
    shard_tokens, rows = tokens * sum(map(len, numbered)) / sum(map(len, texts)), []
    contents = {
        "parquet": parquet_bytes(numbered, len(numbered)),
        "jsonl.zst": zstandard.compress("".join(json.dumps({"text": text}) + "\n" for text in numbered).encode()),
    }
    for name, content in contents.items():
        with HubServer() as hub:
            hub.publish("owner/set", {f"data/{i:04d}.{name}": content for i in range(SHARDS)})
            cfg = DataConfig(name="hub", repo="owner/set", endpoint=hub.url, tokenizer=TOKENIZER)
            if only_memory:
                for steps in (300, 1000, 3000):
                    memory = in_fresh_process(read, cfg, scratch / name / "data", steps, 0, 1, None, False)[2]
                    print(f"{name}: {memory:.0f} MiB after {steps} steps on one rank", flush=True)
                continue

            def fetched(hub=hub):
                spans = [request.range for request in hub.requests if request.path.startswith("/blobs/")]
                hub.requests.clear()
                return sum(last + 1 - first for first, last in spans)

            for ranks, steps in ((1, 15), (1, 150), (8, 40), (8, 400)):
                folder = scratch / f"{name}-{ranks}-{steps}" / "data"
                first, _, memory, disk, state = in_fresh_process(read, cfg, folder, steps, 0, ranks)
                rows.append([name, ranks, steps, first, (total := fetched()) / 1e6, memory, disk])
                print(rows[-1], flush=True)
            for rank in range(1, 8):
                in_fresh_process(read, cfg, folder, steps, rank, 8)
            trained = steps * SHAPE["batch_size"] * SHAPE["seq_len"] * len(content) / shard_tokens
            print(f"{name}: {len(content) / 1e6:.0f} MB a shard; 8 ranks fetch {(total + fetched()) / trained:.2f}x")
            print(f"  a resume takes {in_fresh_process(read, cfg, folder, 1, 0, 8, state)[0]:.1f} s", flush=True)
    headers = ["", "one rank of", "steps", "s to step 1", "MB fetched", "memory, MiB", "disk, MiB"]
    print(tabulate(rows, headers, "github", floatfmt=".1f") if rows else "")


def on_one_core(*arguments):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    return read(*arguments)


def bench_tokens(texts, scratch):
    documents = [[*one.ids, 0] for one in fetch_tokenizer(TOKENIZER)[0].encode_batch_fast(texts)]
    documents, steps = repeated(documents, TOKENS), 90
    print(f"{TOKENS / len(documents):.0f} tokens a document")
    chosen = {name: WRITERS[name] for name in ("llm.c", "nanoGPT", "OLMo", "datatrove", "Megatron")}
    for name, write in (chosen | {"parquet": partial(parquet, rows_per_group=50_000)}).items():
        (files := scratch / name).mkdir()
        write(files / "train", documents)
        cfg = DataConfig(name="local", files=str(files), tokenizer=TOKENIZER, prefetch=1)
        first, seconds, *_ = in_fresh_process(on_one_core, cfg, scratch / f"run-{name}" / "data", steps)
        rate = (steps - 1) * SHAPE["batch_size"] * SHAPE["seq_len"] / seconds
        print(f"{name}: {rate / 1e6:.1f} million tokens/s, after {first:.1f} s to step 1", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or {"-h", "--help"} & set(sys.argv):
        sys.exit(__doc__)
    os.environ["HF_HUB_DISABLE_IMPLICIT_TOKEN"] = "1"
    parts = {"tokens": bench_tokens, "hub": bench_hub, "memory": partial(bench_hub, only_memory=True)}
    for part in sys.argv[2:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[part](list(read_documents(sys.argv[1])), Path(temporary))
