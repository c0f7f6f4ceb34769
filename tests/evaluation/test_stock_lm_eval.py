"""Our scores against those of the stock `lm_eval` command, example by example."""

import json
import os
import subprocess
import sys

import pytest
import torch
import yaml

from sparse_llm.evaluation import catalog
from sparse_llm.evaluation.config import PAPER_TASKS, EvalConfig
from sparse_llm.evaluation.harness import evaluate_model
from sparse_llm.loading import load, load_tokenizer
from tests.models import trained_run

pytestmark = pytest.mark.slow


def stock_lm_eval(model, data_dir, limit, scratch):
    """Its results and samples. The model must be on disk or in the hub's cache."""
    for task in PAPER_TASKS:
        split = "test" if task.startswith(("arc", "openbook")) else "validation"
        stock = catalog.stock_index(task)[task].yaml_path
        local = {
            **{"include": str(stock), "task": task, "dataset_path": "parquet", "dataset_name": None},
            **{"training_split": None, "validation_split": None, "test_split": None, f"{split}_split": split},
            "dataset_kwargs": {"data_files": {split: str(data_dir / f"{task}.parquet")}},
        }
        (scratch / f"{task}.yaml").write_text(yaml.safe_dump(local))
    command = [
        *(sys.executable, "-m", "lm_eval", "run", "--model", "hf", "--model_args", f"pretrained={model},dtype=float32"),
        *("--tasks", *(str(scratch / f"{task}.yaml") for task in PAPER_TASKS), "--limit", str(limit)),
        *("--device", "cpu", "--batch_size", "4", "--log_samples", "--output_path", str(scratch / "out")),
    ]
    offline = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_CACHE": str(scratch / "cache")}
    ended = subprocess.run(command, env=os.environ | offline, cwd=scratch, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    (results,) = scratch.glob("out/*/results_*.json")
    files = {task: next(scratch.glob(f"out/*/samples_{task}_*.jsonl")) for task in PAPER_TASKS}
    samples = {task: [json.loads(line) for line in path.read_text().splitlines()] for task, path in files.items()}
    return json.loads(results.read_text())["results"], samples


def assert_same_as_stock(name, backend, data_dir, limit, scratch):
    """Returns our results, and the largest difference in a log-likelihood."""
    model = load(name, backend, device="cpu", dtype=torch.float32)
    config = EvalConfig(limit=limit, data_dir=str(data_dir), batch_size=3)
    ours = evaluate_model(model, load_tokenizer(name), config, with_samples=True)
    scores, samples = stock_lm_eval(name, data_dir, limit, scratch)
    assert set(ours["tasks"]) == set(scores) == set(PAPER_TASKS)
    worst = 0.0
    for task in PAPER_TASKS:
        assert ours["tasks"][task]["examples"] == len(samples[task]) == limit
        for key in (key for key in scores[task] if key.endswith(",none")):
            assert ours["tasks"][task][key.removesuffix(",none")] == scores[task][key], (task, key)
        for mine, theirs in zip(ours["samples"][task], samples[task], strict=True):
            assert (mine["prompt_hash"], mine["acc"]) == (theirs["prompt_hash"], theirs["acc"])
            got, wanted = ([float(score) for score, _ in sample["filtered_resps"]] for sample in (mine, theirs))
            assert got == pytest.approx(wanted, rel=1e-5, abs=1e-4)
            worst = max(worst, *(abs(a - b) for a, b in zip(got, wanted, strict=True)))
    assert ours["mean_acc"] == pytest.approx(sum(scores[task]["acc,none"] for task in PAPER_TASKS) / 7)
    return ours, worst


def test_gpt2(shared_data, tmp_path):
    ours, _ = assert_same_as_stock("openai-community/gpt2", "auto", shared_data / "eval", 2, tmp_path)
    assert ours["nonzeros"] is None


def test_our_export_on_the_kernels(shared_data, tmp_path, tmp_path_factory):
    text = f"data.files={shared_data / 'corpus' / 'validation.parquet'}"
    run = trained_run(tmp_path_factory, text, "data.vocab_size=1024", "train.seq_len=256", "train.batch_size=2")
    ours, _ = assert_same_as_stock(run / "model", "cpu", shared_data / "eval", 40, tmp_path)
    assert 0 < ours["nonzeros"] < 98
