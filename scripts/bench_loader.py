"""Benchmarks the data loader: against the tokenizer alone, at ten times the data, and on a mixture of ten sources.

python scripts/bench_loader.py FILES [--tokenizer NAME]
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from sparse_llm.data.config import DataConfig
from sparse_llm.data.corpus import open_corpus
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import read_documents
from sparse_llm.data.prepare.preparation import prepare

ROWS_PER_GROUP = 1000  # as in fineweb-edu
FILE_CHARS = 32_000_000
TOKENIZER_BATCH = 1000
SOURCES = 10


def write_corpus(texts: list[str], folder: Path, chars: int) -> str:
    """Repeats the texts, numbered so that they stay distinct, up to this many characters."""
    folder.mkdir()
    numbered = (f"{i}. {text}" for i, text in enumerate(cycle(texts)))
    rows = max(1, round(min(chars, FILE_CHARS) / statistics.mean(map(len, texts))))
    for index in range(max(1, round(chars / FILE_CHARS))):
        table = pa.table({"text": list(islice(numbered, rows))})
        pq.write_table(table, folder / f"{index:04d}.parquet", ROWS_PER_GROUP)
    return str(folder)


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """So that one measurement's memory and caches do not reach the next."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def measure_throughput(
    cfg: DataConfig, folder: Path, shape: dict[str, Any], args: argparse.Namespace
) -> list[list[float]]:
    """Tokens per second of the loader, of the tokenizer returning ids, and of the tokenizer alone, in alternation."""
    corpus = open_corpus(cfg, folder)
    backend = corpus.tokenizer.backend_tokenizer
    texts = list(islice(read_documents(cfg.files), 10 * TOKENIZER_BATCH))
    batches = cycle([texts[i : i + TOKENIZER_BATCH] for i in range(0, len(texts), TOKENIZER_BATCH)])

    def tokens_per_second(count_tokens: Callable[[], int]) -> float:
        start, tokens = time.perf_counter(), 0
        while tokens < args.tokens:
            tokens += count_tokens()
        return tokens / (time.perf_counter() - start)

    def loader_throughput() -> float:
        # Start-up and the text read ahead but not used count against the loader.
        with corpus.batches(**shape) as loader:
            return tokens_per_second(lambda: next(loader).tokens[:, 1:].numel())

    def with_ids() -> int:
        return sum(map(len, corpus.tokenizer(next(batches), return_attention_mask=False)["input_ids"]))

    def alone() -> int:
        return sum(map(len, backend.encode_batch_fast(next(batches), add_special_tokens=False)))

    return [[loader_throughput(), tokens_per_second(with_ids), tokens_per_second(alone)] for _ in range(args.repeats)]


def read_and_measure_memory(
    cfg: DataConfig, folder: Path, shape: dict[str, Any], steps: int
) -> tuple[float, dict[str, Any]]:
    """The highest resident memory in MiB while reading, and the state at the end."""
    process, peak = psutil.Process(), 0
    with open_corpus(cfg, folder).batches(**shape) as loader:
        for batch in islice(loader, steps):
            peak, state = max(peak, process.memory_info().rss), batch.state
    return peak / 2**20, state


def read_seconds(cfg: DataConfig, folder: Path, shape: dict[str, Any], steps: int) -> float:
    corpus, start = open_corpus(cfg, folder), time.perf_counter()
    with corpus.batches(**shape) as loader:
        for _ in range(steps):
            next(loader)
        return time.perf_counter() - start


def resume_seconds(cfg: DataConfig, folder: Path, shape: dict[str, Any], state: dict[str, Any]) -> float:
    start = time.perf_counter()
    prepare(cfg, folder)
    with open_corpus(cfg, folder).batches(**shape, state=state) as loader:
        next(loader)
        return time.perf_counter() - start


def report(texts: list[str], stream: bool, scratch: Path, args: argparse.Namespace) -> None:
    shape = {"seed": 0, "batch_size": args.batch_size, "seq_len": args.seq_len}
    steps = max(1, args.tokens // (args.batch_size * args.seq_len))
    print("Streamed parquet" if stream else "Copied into the run")
    runs, peaks = [], []
    for scale in (1, 10):
        files = scratch / f"{scale}x"
        if not files.exists():
            write_corpus(texts, files, scale * args.chars)
        cfg = DataConfig(name="local", files=str(files), stream=stream, tokenizer=args.tokenizer, lanes=args.lanes)
        folder = scratch / f"run-{scale}x-{stream}"
        prepare(cfg, folder)
        if scale == 1:
            throughputs = measure_throughput(cfg, folder, shape, args)
            print(f"  loader: {statistics.median(row[0] for row in throughputs):,.0f} tokens/s")
            for column, name in ((1, "tokenizer(texts)"), (2, "encode_batch_fast, ids never read")):
                ratios = sorted(row[0] / row[column] for row in throughputs)
                print(f"  loader / {name}: {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})")
        peak, state = in_fresh_process(read_and_measure_memory, cfg, folder, shape, scale * steps)
        peaks.append(peak)
        runs.append((cfg, folder, shape, state))
    rounds = [[resume_seconds(*run) for run in runs] for _ in range(args.repeats)]
    small, large = (statistics.median(column) for column in zip(*rounds, strict=True))
    print(f"  memory at 10x / 1x: {peaks[1] / peaks[0]:.2f} ({peaks[1]:.0f} and {peaks[0]:.0f} MiB)")
    print(f"  resume at 10x / 1x: {large / small:.2f} ({large:.3f} and {small:.3f} s to the first batch)")
    print(f"  lanes at 10x and 1x: {runs[1][3]['order']['lanes']} and {runs[0][3]['order']['lanes']}")


def report_mixture(texts: list[str], stream: bool, scratch: Path, args: argparse.Namespace) -> None:
    shape = {"seed": 0, "batch_size": args.batch_size, "seq_len": args.seq_len}
    steps = max(1, args.tokens // (args.batch_size * args.seq_len))
    one = DataConfig(name="local", files=str(scratch / "1x"), stream=stream, tokenizer=args.tokenizer, lanes=args.lanes)
    mix = []
    for source in range(SOURCES):
        if not (files := scratch / f"source-{source}").exists():
            write_corpus([f"{source} {text}" for text in texts], files, args.chars // 4)
        mix.append({"files": str(files), "weight": 1 + source})
    runs = [(one, scratch / f"run-1x-{stream}"), (replace(one, files=None, mix=mix), scratch / f"run-mix-{stream}")]
    prepare(*runs[1])
    seconds = [[read_seconds(*run, shape, steps) for run in runs] for _ in range(args.repeats)]
    ratios = sorted(alone / mixed for alone, mixed in seconds)
    print(f"  throughput, {SOURCES} sources / 1: {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})")
    short, long = (in_fresh_process(read_and_measure_memory, *runs[1], shape, scale * steps)[0] for scale in (1, 5))
    print(f"  their memory after 5x / 1x the tokens: {long / short:.2f} ({long:.0f} and {short:.0f} MiB)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", help="text to build the two corpora from")
    parser.add_argument("--tokenizer", help="a hub model or a folder (default: train a BPE)")
    parser.add_argument("--chars", type=int, default=128_000_000, help="size of the smaller corpus")
    parser.add_argument("--tokens", type=int, default=4_000_000, help="read per measurement at the smaller size")
    parser.add_argument("--batch-size", type=int, default=64, help="default: one of 8 ranks at 512 sequences")
    parser.add_argument("--lanes", type=int, default=16, help="default: one of 8 ranks at 128 lanes")
    parser.add_argument("--seq-len", type=int, default=2048)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    try:
        texts = list(islice(read_documents(args.files), 50_000))
        if not texts:
            raise DataError(f"{args.files[0]} holds no text; name other files.")
        print(f"{os.cpu_count()} cores, {args.batch_size} x {args.seq_len} tokens per batch, median of {args.repeats}")
        with tempfile.TemporaryDirectory() as scratch:
            for stream in (True, False):
                report(texts, stream, Path(scratch), args)
                report_mixture(texts, stream, Path(scratch), args)
    except DataError as error:
        raise SystemExit(str(error)) from None


if __name__ == "__main__":
    main()
