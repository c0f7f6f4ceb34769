"""Real training processes for tests, forked from one that has already paid for the imports."""

import gc
import json
import multiprocessing.forkserver
import os
import random
import socket
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file

from sparse_llm.cli.main import main

ROOT = Path(__file__).parents[2]
DEADLINE = 600  # seconds; only a hang takes this long, even when torch.compile starts cold on a busy machine

# 98 neurons and 301 tokens shard unevenly over four ranks. In 20 steps, activity falls from a half to a tenth.
TINY = [
    *("model.layers=2", "model.hidden_size=32", "model.heads=4", "model.kv_heads=2", "model.intermediate_size=98"),
    *("data=local", "data.vocab_size=301", "train.device=cpu", "train.dtype=fp32", "kernels.backend=cpu"),
    *("train.steps=20", "train.seq_len=16", "train.batch_size=8", "train.lr=1e-2", "train.warmup_steps=2"),
    *("train.validation_tokens=176", "train.validate_every=7", "checkpoint.every=5", "eval.tasks=[]"),
    *("model.init_std=0.1", "sparsity.l1=3e-4", "sparsity.warmup_steps=4", "sparsity.reinit=0.1"),
    *("train.optimizer=adamw", "train.schedule=cosine"),
]

_ENVIRONMENT = dict(os.environ)  # before any test has patched it
_WARM = multiprocessing.get_context("forkserver")
_WARM.set_forkserver_preload(
    [
        *("pytest", "torch._dynamo", "transformers.tokenization_utils_tokenizers", "transformers.models.auto"),
        *("sparse_llm.training.run", "sparse_llm.cli.train_job", "sparse_llm.evaluation.harness", "pandas"),
        "transformers.models.llama.modeling_llama",
    ]
)


def documents(count: int, seed: int = 0) -> list[str]:
    rng = random.Random(seed)
    words = ["".join(rng.choices("abcdefgh", k=rng.randint(2, 5))) for _ in range(60)]
    weights = [1 / rank for rank in range(1, 61)]
    return [" ".join(rng.choices(words, weights, k=rng.randint(3, 20))) for _ in range(count)]


def write_documents(path: Path, count: int, seed: int = 0) -> Path:
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in documents(count, seed)))
    return path


def refusal(capsys, *arguments: str) -> str:
    """The one line with which the command ends."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as ended:
        main(["train", *arguments])
    assert ended.value.code == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@dataclass
class Ended:
    codes: list[int]
    outputs: list[str]

    def check(self) -> "Ended":
        assert not any(self.codes), "\n".join(self.outputs)
        return self


def _rank(arguments, environment, output, prepare, job) -> None:
    gc.freeze()  # or the collector would copy every page of the parent
    os.environ.update(environment)
    torch.set_num_threads(1)
    with open(output, "a") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    if prepare is not None:
        prepare()
    job(["train", *arguments])


def launch(*arguments: str, ranks: int = 1, prepare=None, env=None, job=main) -> Ended:
    """Runs `sparse-llm train` with torchrun's environment, but with nobody to end a rank that hangs.

    Each rank first calls `prepare`, and then `job` with the command line. Both must be picklable.
    """
    with mock.patch.dict(os.environ, _ENVIRONMENT, clear=True):  # every later rank inherits the server's
        multiprocessing.forkserver.ensure_running()
    shared = {"WORLD_SIZE": str(ranks), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), **(env or {})}
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [Path(scratch, str(rank)) for rank in range(ranks)]
        processes = [
            _WARM.Process(
                target=_rank, args=(arguments, shared | {"RANK": str(i), "LOCAL_RANK": str(i)}, path, prepare, job)
            )
            for i, path in enumerate(outputs)
        ]
        try:
            for process in processes:
                process.start()
            for process in processes:
                process.join(DEADLINE)
                assert process.exitcode is not None, "a rank hangs:\n" + "\n".join(p.read_text() for p in outputs)
        finally:
            for process in processes:
                if process.is_alive():
                    process.kill()
        return Ended([process.exitcode for process in processes], [path.read_text() for path in outputs])


def after_step(step: int, action, rank: int = 0) -> None:
    """For `prepare`: one rank calls `action` once, when it has logged `step` or, resuming past it, a later one."""
    from sparse_llm.training.logs.log import Log

    write = Log.write

    def write_then_act(self, row):
        write(self, row)
        if row["step"] >= step and int(os.environ["RANK"]) == rank:
            Log.write = write
            action()

    Log.write = write_then_act


def signal_after(step: int, number: int, rank: int = 0) -> None:
    after_step(step, lambda: os.kill(os.getpid(), number), rank)


def metrics(run: Path) -> list[dict]:
    return [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]


def weights(run: Path) -> dict[str, torch.Tensor]:
    return load_file(run / "model" / "model.safetensors")


def assert_same_curve(run: Path, reference: Path) -> None:
    rows, expected = metrics(run), metrics(reference)
    assert [row["step"] for row in rows] == [row["step"] for row in expected]
    for row, wanted in zip(rows, expected, strict=True):
        for key in ("loss/ce", "loss/l1", "val/ce"):
            assert row.get(key) == pytest.approx(wanted.get(key), abs=1e-4), (row["step"], key)
        assert row["optimizer/grad_norm"] == pytest.approx(wanted["optimizer/grad_norm"], rel=1e-3)
        assert row["sparsity/nonzeros"] == pytest.approx(wanted["sparsity/nonzeros"], abs=0.05)
        assert row["sparsity/dead_fraction"] == wanted["sparsity/dead_fraction"]


def assert_identical(run: Path, reference: Path) -> None:
    """Bit for bit, in the weights and in every metric but speed and memory."""
    torch.testing.assert_close(weights(run), weights(reference), rtol=0, atol=0)
    rows, expected = (
        [{key: value for key, value in row.items() if not key.startswith("perf/")} for row in metrics(folder)]
        for folder in (run, reference)
    )
    assert rows == expected
