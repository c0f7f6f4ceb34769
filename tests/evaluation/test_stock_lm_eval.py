"""Our scores against those of the stock `lm_eval` command, example by example."""

import json
import os
import subprocess
import sys

import pyarrow.parquet as pq
import pytest
import torch
import yaml
from lm_eval._cli import HarnessCLI
from lm_eval.tasks._index import TaskIndex

from sparse_llm.evaluation import catalog
from sparse_llm.evaluation.config import PAPER_TASKS, EvalConfig
from sparse_llm.evaluation.harness import evaluate_model
from sparse_llm.loading import load, load_tokenizer
from tests.models import trained_run

pytestmark = pytest.mark.slow
GPT2 = "openai-community/gpt2"


def in_a_subprocess(arguments, scratch):
    offline = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_CACHE": str(scratch / "cache")}
    command = [sys.executable, "-m", "lm_eval", *arguments]
    ended = subprocess.run(command, env=os.environ | offline, cwd=scratch, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


def in_this_process(arguments, scratch):
    """The same command without its slow start: the imports, the index of all tasks and the list of packages."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(scratch)
        patch.setattr(sys, "argv", ["lm_eval", *arguments])
        patch.setenv("TOKENIZERS_PARALLELISM", "false")  # the command sets it, and this restores it afterwards
        patch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
        patch.setattr("datasets.config.HF_HUB_OFFLINE", True)
        patch.setattr("datasets.config.HF_DATASETS_CACHE", scratch / "cache")
        patch.setattr(TaskIndex, "_iter_yaml_files", staticmethod(lambda root: ()))  # the tasks are given by path
        patch.setattr("lm_eval.evaluator.add_env_info", lambda results: None)
        cli = HarnessCLI()
        cli.execute(cli.parse_args())


def stock_lm_eval(run, model, tasks, data_dir, limit, scratch):
    """Its results and samples. The model must be on disk or in the hub's cache."""
    for task in tasks:
        split = "test" if task.startswith(("arc", "openbook")) else "validation"
        stock = catalog.stock_index(task)[task].yaml_path
        local = {
            **{"include": str(stock), "task": task, "dataset_path": "parquet", "dataset_name": None},
            **{"training_split": None, "validation_split": None, "test_split": None, f"{split}_split": split},
            "dataset_kwargs": {"data_files": {split: str(data_dir / f"{task}.parquet")}},
        }
        (scratch / f"{task}.yaml").write_text(yaml.safe_dump(local))
    arguments = [
        *("run", "--model", "hf", "--model_args", f"pretrained={model},dtype=float32"),
        *("--tasks", *(str(scratch / f"{task}.yaml") for task in tasks), "--limit", str(limit)),
        *("--device", "cpu", "--batch_size", "4", "--log_samples", "--output_path", str(scratch / "out")),
    ]
    run(arguments, scratch)
    (results,) = scratch.glob("out/*/results_*.json")
    files = {task: next(scratch.glob(f"out/*/samples_{task}_*.jsonl")) for task in tasks}
    samples = {task: [json.loads(line) for line in path.read_text().splitlines()] for task, path in files.items()}
    return json.loads(results.read_text())["results"], samples


def assert_same_as_stock(run, name, backend, tasks, data_dir, limit, scratch):
    """Returns our results."""
    model = load(name, backend, device="cpu", dtype=torch.float32)
    config = EvalConfig(tasks, limit=limit, data_dir=str(data_dir), batch_size=3)
    ours = evaluate_model(model, load_tokenizer(name), config, with_samples=True)
    scores, samples = stock_lm_eval(run, name, tasks, data_dir, limit, scratch)
    assert set(ours["tasks"]) == set(scores) == set(tasks)
    for task in tasks:
        assert ours["tasks"][task]["examples"] == len(samples[task]) == limit
        for key in (key for key in scores[task] if key.endswith(",none")):
            assert ours["tasks"][task][key.removesuffix(",none")] == scores[task][key], (task, key)
        for mine, theirs in zip(ours["samples"][task], samples[task], strict=True):
            assert (mine["prompt_hash"], mine["acc"]) == (theirs["prompt_hash"], theirs["acc"])
            got, wanted = ([float(score) for score, _ in sample["filtered_resps"]] for sample in (mine, theirs))
            assert got == pytest.approx(wanted, rel=1e-5, abs=1e-4)
    assert ours["mean_acc"] == pytest.approx(sum(scores[task]["acc,none"] for task in tasks) / len(tasks))
    return ours


@pytest.fixture(scope="module")
def first_rows(shared_data, tmp_path_factory):
    """The tasks, cut to a few more examples than are scored: lm-eval preprocesses all of them, whatever the limit."""
    folder = tmp_path_factory.mktemp("tasks")
    for task in PAPER_TASKS:
        pq.write_table(pq.read_table(shared_data / "eval" / f"{task}.parquet")[:50], folder / f"{task}.parquet")
    return folder


def test_gpt2_on_two_tasks(first_rows, tmp_path):
    tasks = ("winogrande", "openbookqa")
    assert assert_same_as_stock(in_this_process, GPT2, "auto", tasks, first_rows, 2, tmp_path)["nonzeros"] is None


@pytest.mark.exhaustive
def test_gpt2_on_all_tasks_against_a_separate_process(shared_data, tmp_path):
    ours = assert_same_as_stock(in_a_subprocess, GPT2, "auto", PAPER_TASKS, shared_data / "eval", 2, tmp_path)
    assert ours["nonzeros"] is None


@pytest.mark.parametrize("limit", [12, pytest.param(40, marks=pytest.mark.exhaustive)])
def test_our_export_on_the_kernels(shared_data, first_rows, limit, tmp_path, tmp_path_factory):
    text = f"data.files={shared_data / 'corpus' / 'validation.parquet'}"
    run = trained_run(tmp_path_factory, text, "data.vocab_size=1024", "train.seq_len=256", "train.batch_size=2")
    ours = assert_same_as_stock(in_this_process, run / "model", "cpu", PAPER_TASKS, first_rows, limit, tmp_path)
    assert 0 < ours["nonzeros"] < 98
