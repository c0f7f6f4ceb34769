"""t5-small on real text: its density by layer, and its speed on the kernels beside eager and compiled PyTorch.

usage: python scripts/bench_t5.py TEXT.parquet [ROUNDS]

The file has a `text` column. All contenders take turns in each round, on other text each round, with the same malloc
settings. A speed-up is the median of the rounds' ratios, against the stock contender that is faster overall.
Ours is timed eager and compiled too.
"""

import copy
import itertools
import statistics
import sys
from collections.abc import Callable
from typing import Any

import pyarrow.parquet as pq
import torch
from tabulate import tabulate
from torch import Tensor
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

import sparse_llm
from sparse_llm.bench.race import Benchmark
from sparse_llm.ops.native.hardware import describe_hardware, keep_freed_memory

NAME, NEW_TOKENS, WARM_ROUNDS = "google-t5/t5-small", 32, 2
OURS = ("ours", "ours compiled")


def encode(model: Any, ids: Tensor) -> Tensor:
    return model.encoder(input_ids=ids).last_hidden_state


def generate(model: Any, ids: Tensor) -> Tensor:
    return model.generate(ids, min_new_tokens=NEW_TOKENS, max_new_tokens=NEW_TOKENS, do_sample=False, num_beams=1)


def compiled(model: Any) -> Any:
    model = copy.deepcopy(model)
    model.encoder.compile(dynamic=False)
    model.decoder.compile()  # its cache grows, so its shapes become dynamic
    return model


def race(work: Callable[[Any, Tensor], Tensor], models: dict[str, Any], batches: Tensor) -> list[Any]:
    for ids in batches[:WARM_ROUNDS]:
        outputs = {name: work(model, ids) for name, model in models.items()}
        torch.testing.assert_close([outputs[name] for name in OURS], [outputs["eager"]] * 2, rtol=1e-3, atol=1e-3)

    def contender(model: Any) -> Callable[[], list[Tensor]]:
        texts = itertools.cycle(batches[WARM_ROUNDS:])
        return lambda: [work(model, next(texts))]

    benchmark = Benchmark(batches.device, len(batches) - WARM_ROUNDS, turn_seconds=0)
    turns = benchmark.take_turns({name: contender(model) for name, model in models.items()})
    seconds = {name: [time for time, _ in own] for name, own in turns.items()}
    medians = {name: 1e3 * statistics.median(times) for name, times in seconds.items()}
    best = min("eager", "compiled", key=medians.__getitem__)
    ratios = [[stock / ours for stock, ours in zip(seconds[best], seconds[name], strict=True)] for name in OURS]
    return [*medians.values(), *(f"{statistics.median(r):.2f} ({min(r):.2f} to {max(r):.2f})" for r in ratios)]


@torch.no_grad()
def main() -> None:
    if len(sys.argv) < 2 or {"-h", "--help"} & set(sys.argv):
        sys.exit(__doc__)
    keep_freed_memory()
    torch._dynamo.config.recompile_limit = 64
    rounds = WARM_ROUNDS + int(sys.argv[2] if len(sys.argv) > 2 else 11)
    tokenizer, stock = AutoTokenizer.from_pretrained(NAME), AutoModelForSeq2SeqLM.from_pretrained(NAME).eval()
    ours = sparse_llm.use_kernels(copy.deepcopy(stock))
    text = " ".join(pq.read_table(sys.argv[1], columns=["text"])["text"].to_pylist())[:600_000]
    tokens, task = (torch.tensor(tokenizer.encode(part, verbose=False)[:-1]) for part in (text, "summarize:"))

    def batches(rows: int, length: int) -> Tensor:
        passages = tokens[: rounds * rows * (length - len(task) - 1)].view(rounds, rows, -1)
        end = torch.full((rounds, rows, 1), tokenizer.eos_token_id)
        return torch.cat([task.expand(rounds, rows, -1), passages, end], dim=-1)

    ids = batches(8, 256)[0]
    ours(input_ids=ids, decoder_input_ids=generate(ours, ids))
    active = [100 * stats.nonzeros.float().mean() / len(stats.fired) for stats in sparse_llm.layer_stats(ours)]
    print(describe_hardware(torch.device("cpu")), end="\n\n")
    by_layer = [("encoder", *active[:6]), ("decoder", *active[6:])]
    print(tabulate(by_layer, ["% active in layer", *map(str, range(6))], "github", floatfmt=".1f"), end="\n\n")
    models = {"eager": stock, "compiled": compiled(stock), "ours": ours, "ours compiled": compiled(ours)}
    cases = [(encode, 8, 256), (encode, 1, 512), (encode, 1, 32), (generate, 1, 256), (generate, 8, 256)]
    results = [[work.__name__, f"{r} x {n}", *race(work, models, batches(r, n))] for work, r, n in cases]
    headers = ["work", "input tokens", *(f"{name}, ms" for name in models), *(f"speed-up, {name}" for name in OURS)]
    print(tabulate(results, headers, "github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
