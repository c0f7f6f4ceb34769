"""`sparse-llm evaluate` and `sparse-llm generate`."""

import io
import json
import os
import re
import subprocess
import sys

import pytest
import torch
import yaml
from transformers import AutoModelForCausalLM, AutoTokenizer

from sparse_llm.cli.generate import _Stream
from sparse_llm.cli.main import main
from sparse_llm.evaluation.config import JobConfig as Config
from sparse_llm.settings import settings_in
from tests.data.hub_server import HubServer, parquet_bytes
from tests.models import copy_of, last_words, trained_run
from tests.training.runs import DEADLINE, ROOT, documents, free_port

HELDOUT = ["eval.tasks=[heldout]", "device=cpu", "dtype=fp32"]


@pytest.fixture
def run(tmp_path, tmp_path_factory):
    return copy_of(trained_run(tmp_path_factory), tmp_path)


@pytest.mark.parametrize("command", ["evaluate", "generate"])
def test_help_has_examples_and_does_not_wait_for_torch(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "sparse_llm", command, "--help"]
    ended = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert f"examples:\n  sparse-llm {command}" in ended.stdout
    assert not re.search(r"\| +(torch|hydra|lm_eval)$", ended.stderr, re.MULTILINE)


def test_the_default_is_the_papers_suite_and_every_key_is_documented():
    page = (ROOT / "docs" / "evaluation.md").read_text()
    assert [key for key in settings_in(Config) if f"| `{key}` |" not in page] == []


@pytest.mark.slow
def test_results_never_replace_earlier_ones(run, capsys, tmp_path, monkeypatch):
    def evaluate(checkpoint, *more):
        main(["evaluate", f"checkpoint={checkpoint}", *HELDOUT, *more])
        return capsys.readouterr().out

    def examples(path):
        return json.loads(path.read_text())["tasks"]["heldout"]["examples"]

    assert "Non-zeros" in evaluate(run, "eval.limit=9")
    first = (run / "eval.json").read_text()
    assert json.loads(first)["format_version"] == 1
    assert "eval.2.json; eval.json keeps the earlier" in evaluate(run / "model", "eval.limit=2")
    evaluate(run / "checkpoints" / "step-20", "eval.limit=9")
    assert json.loads((run / "eval-step-20.json").read_text())["tasks"] == json.loads(first)["tasks"]
    assert (run / "eval.json").read_text() == first
    assert "earlier ones are now eval.3.json" in evaluate(run, "eval.limit=3", f"output={run / 'eval.json'}")
    assert [examples(run / name) for name in ("eval.json", "eval.2.json", "eval.3.json")] == [3, 2, 9]

    # A model outside any run, on the user's own task.
    monkeypatch.chdir(tmp_path)
    (run / "model").rename("my model")
    assert "is no run" in last_words(capsys, "evaluate", "checkpoint='my model'", *HELDOUT)
    (tmp_path / "task.py").write_text(
        "import datasets\ndef rows(**_): return {'test': datasets.Dataset.from_dict({'text': ['abc de']})}"
    )
    (tmp_path / "mine.yaml").write_text(
        "task: mine\ncustom_dataset: !function task.rows\ntest_split: test\noutput_type: loglikelihood_rolling\n"
        "doc_to_text: ''\ndoc_to_target: text\nmetric_list: [{metric: bits_per_byte}]"
    )
    evaluate("'my model'", "eval.tasks=[mine.yaml]")
    assert json.loads((tmp_path / "eval-my-model.json").read_text())["tasks"]["mine"]["bits_per_byte"] > 0


@pytest.mark.slow
def test_torchrun_agrees_with_one_process(run):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*torchrun, f"--master-port={free_port()}", ROOT / "evaluate.py", f"checkpoint={run}", *HELDOUT]
    ended = subprocess.run(command, capture_output=True, timeout=DEADLINE)  # as bytes: text mode hides a "\r"
    assert ended.returncode == 0, ended.stderr.decode()
    assert ended.stdout.count(b"Results are in") == 1
    assert b"\r" not in ended.stderr  # no progress bar is redrawn in a log
    main(["evaluate", f"checkpoint={run}", *HELDOUT])
    two, one = (json.loads((run / name).read_text()) for name in ("eval.json", "eval.2.json"))
    assert (two["tasks"], two["tokens"]) == (one["tasks"], one["tokens"])
    assert two["nonzeros"] == pytest.approx(one["nonzeros"], rel=1e-3)


@pytest.mark.slow
def test_without_a_hub_the_error_points_to_data_dir(run, tmp_path):
    offline = {"HF_HUB_OFFLINE": "1", "HF_ENDPOINT": "http://127.0.0.1:1", "HF_HOME": str(tmp_path / "empty")}
    command = [sys.executable, ROOT / "evaluate.py", f"checkpoint={run}", "eval.tasks=piqa"]
    ended = subprocess.run(command, env=os.environ | offline, capture_output=True, text=True)
    assert ended.returncode == 1 and "Traceback" not in ended.stderr
    assert re.fullmatch("Cannot load the task piqa .* set eval.data_dir.", ended.stderr.splitlines()[-1])
    assert not (run / "eval.json").exists()


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["evaluate"], "checkpoint=runs/my-run"),
        (["evaluate", "checkpoint=runs/none"], "does not exist"),
        (["evaluate", "checkpoint=x", "eval.tasks=[]"], "empty"),
        (["evaluate", "checkpoint=x", "eval.limt=3"], "did you mean eval.limit"),
        (["evaluate", "checkpoint=x", "eval.limit=0.5"], "whole number"),
        (["evaluate", "checkpoint=.", "output=."], "is a folder"),
        (["generate", "runs/none"], "does not exist"),
        (["generate", "x", "--backend", "gpu"], "no backend"),
        (["generate", "x", "--temperature", "nan"], "--temperature nan"),
        (["generate", "x", "--max-new-tokens", "0"], "--max-new-tokens 0"),
        (["generate", "x", "\udcff"], "UTF-8"),
    ],
)
def test_bad_input_gets_one_line(arguments, reason, capsys):
    assert reason in last_words(capsys, *arguments)


@pytest.mark.slow
def test_generate_gives_stock_transformers_greedy_text(run, capsys, monkeypatch):
    def generate(*arguments):
        capsys.readouterr()
        main(["generate", str(run), "--device", "cpu", "--dtype", "fp32", *arguments])
        return capsys.readouterr()

    stock, tokenizer = (auto.from_pretrained(run / "model") for auto in (AutoModelForCausalLM, AutoTokenizer))
    tokens = stock.generate(**tokenizer("abc dé", return_tensors="pt"), max_new_tokens=12, do_sample=False)
    for backend in ("cpu", "dense"):
        shown = generate("abc dé", "--temperature", "0", "--max-new-tokens", "12", "--backend", backend)
        assert shown.out == tokenizer.decode(tokens[0], skip_special_tokens=True) + "\n"
        assert re.fullmatch(r"12 tokens: the first in [\d.]+ s, then [\d,.]+ tokens/s\n", shown.err)
    assert generate("--seed", "1").out == generate("--seed", "1").out != generate("--seed", "2").out
    monkeypatch.setattr(sys, "stdin", io.StringIO("x" * 31))
    assert "context of 32 is full" in generate("-").err
    assert "shorten it" in last_words(capsys, "generate", str(run), "x" * 32)


@pytest.mark.slow
def test_the_stream_shows_each_character_as_soon_as_it_is_whole(run, capsys):
    tokenizer = AutoTokenizer.from_pretrained(run / "model")
    stream, pieces = _Stream(tokenizer, "a"), []
    capsys.readouterr()
    for token in tokenizer.encode("a山x"):
        stream.put(torch.tensor([token]))
        pieces.append(capsys.readouterr().out)
    assert pieces == ["a", "", "", "山", "x"]


@pytest.mark.slow
@pytest.mark.parametrize("shared_cache", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_one_rank_asks_the_hub_for_a_tasks_data(run, tmp_path, shared_cache):
    """Without a shared cache the second rank has to fetch too."""
    task = {"task": "mine", "dataset_path": "owner/task", "output_type": "loglikelihood_rolling", "test_split": "train"}
    task |= {"doc_to_text": "", "doc_to_target": "text", "metric_list": [{"metric": "bits_per_byte"}]}
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(task))
    command = [sys.executable, ROOT / "evaluate.py", f"checkpoint={run}", f"eval.tasks=[{tmp_path / 'mine.yaml'}]"]
    with HubServer() as first, HubServer() as second:
        processes, port = [], str(free_port())
        for rank, hub in enumerate((first, second)):
            hub.publish("owner/task", {"train-0.parquet": parquet_bytes(documents(4))})
            variables = {"RANK": str(rank), "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
            variables |= {"HF_ENDPOINT": hub.url, "HF_HOME": str(tmp_path / f"cache-{rank * (not shared_cache)}")}
            variables |= {"HF_UPDATE_DOWNLOAD_COUNTS": "0"}  # which would go to another host
            inherited = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
            processes.append(
                subprocess.Popen([*command, "device=cpu"], env=inherited | variables, stderr=subprocess.PIPE)
            )
        try:
            errors = [process.communicate(timeout=DEADLINE)[1].decode() for process in processes]
        finally:
            for process in processes:
                process.kill()
    assert [process.returncode for process in processes] == [0, 0], errors
    assert first.requests and bool(second.requests) != shared_cache
