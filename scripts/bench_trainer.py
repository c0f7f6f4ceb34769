"""Tokens a second of a whole `recipe=small_adamw` run, beside transformers' Trainer on the same model and batches.

usage: python scripts/bench_trainer.py [OVERRIDE ...]

Both leave out start-up, validation and saving, and both have the same malloc settings. The Trainer gets its tokens
ready-made and computes no L1 term. Its speed does not change over a run, so it takes a short turn before ours and
one after, each in a new process.
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

TURN_STEPS, WARM_STEPS = 50, 5


def stock_rate(overrides: list[str], folder: Path, compiled: bool) -> float:
    import torch
    import transformers

    from sparse_llm import load_config
    from sparse_llm.data.corpus import open_corpus
    from sparse_llm.data.prepare.preparation import prepare
    from sparse_llm.ops import bf16_is_fast
    from sparse_llm.ops.native.hardware import keep_freed_memory
    from sparse_llm.storage.huggingface import stock_config

    keep_freed_memory()
    config = load_config(*overrides)
    train = config.train
    prepare(config.data, folder / "data")
    corpus = open_corpus(config.data, folder / "data")
    with corpus.batches(seed=0, batch_size=train.batch_size, seq_len=train.seq_len, rank=0, world_size=1) as batches:
        rows = [row[:-1] for _ in range(WARM_STEPS + TURN_STEPS) for row in next(batches).tokens]
    shape = replace(config.model, vocab_size=config.model.vocab_size or corpus.vocab_size)
    fields = stock_config(shape, train.seq_len)
    fields["use_cache"] = False
    ends: list[float] = []

    class Clock(transformers.TrainerCallback):
        def on_step_end(self, *args: Any, **kwargs: Any) -> None:
            ends.append(time.perf_counter())

    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    arguments = transformers.TrainingArguments(
        output_dir=str(folder / "stock"),
        use_cpu=device.type == "cpu",
        bf16=bf16_is_fast(device),
        torch_compile=compiled,
        max_steps=WARM_STEPS + TURN_STEPS,
        per_device_train_batch_size=train.batch_size,
        learning_rate=train.lr,
        warmup_steps=train.warmup_steps,
        optim="adamw_torch_fused",
        save_strategy="no",
        logging_strategy="no",
        disable_tqdm=True,
        report_to=[],
    )
    model = transformers.AutoModelForCausalLM.from_config(transformers.AutoConfig.for_model(**fields))
    dataset: Any = [{"input_ids": row, "labels": row} for row in rows]
    transformers.Trainer(model, arguments, train_dataset=dataset, callbacks=[Clock()]).train()
    return TURN_STEPS * train.batch_size * train.seq_len / (ends[-1] - ends[WARM_STEPS - 1])


def stock_turn(overrides: list[str], folder: Path) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return {
            name: pool.submit(stock_rate, overrides, folder, name == "compiled").result()
            for name in ("eager", "compiled")
        }


def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        print(__doc__)
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        overrides = ["recipe=small_adamw", "wandb.mode=disabled", "eval.tasks=[]", f"run.dir={folder / 'run'}"]
        overrides += sys.argv[1:]
        run = Path([override for override in overrides if override.startswith("run.dir=")][-1].partition("=")[2])
        before = stock_turn(overrides, folder)
        subprocess.run([sys.executable, "-m", "sparse_llm", "train", *overrides], check=True)
        after = stock_turn(overrides, folder)
        rates = [
            json.loads(line)["perf/tokens_per_second"] for line in (run / "metrics.jsonl").read_text().splitlines()
        ]
    ours = len(rates) / sum(1 / rate for rate in rates)
    print(f"\nsparse-llm: {ours:,.0f} tokens/s")
    for name in before:
        ratio = ours / ((before[name] + after[name]) / 2)
        print(f"Trainer, {name}: {before[name]:,.0f} before and {after[name]:,.0f} after; ours is {ratio:.2f}x")


if __name__ == "__main__":
    main()
