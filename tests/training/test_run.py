"""The run folder, `train.init_from`, and what a run prints and logs."""

import io
import json
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import pytest
import torch

from sparse_llm import load_config
from sparse_llm.cli.main import main
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.logs.metrics import MetricsFile
from sparse_llm.training.logs.progress import Progress
from sparse_llm.training.run_dir import lock_run_dir
from sparse_llm.training.signals import StopRequest
from tests.data.hub_server import HubServer
from tests.training.runs import (
    assert_identical,
    launch,
    metrics,
    refusal,
    signal_after,
    weights,
    write_documents,
)


@pytest.mark.slow
def test_other_settings_are_refused_by_key(tiny, reference, capsys):
    before = (reference / "config.yaml").read_text()
    line = refusal(capsys, *tiny, f"run.dir={reference}", "train.lr=0.5", "model.layers=1", "checkpoint.every=3")
    assert "model.layers was 2 and is now 1; train.lr was 0.01 and is now 0.5." in line
    assert "checkpoint" not in line.replace(str(reference), "")
    assert (reference / "config.yaml").read_text() == before


@pytest.mark.slow
def test_a_live_folder_is_refused_on_every_rank(tiny, tmp_path):
    with ExitStack() as held:
        lock_run_dir(RunFolder(tmp_path), held)
        ended = launch(*tiny, f"run.dir={tmp_path}", ranks=2)
    assert ended.codes == [1, 1]
    assert all(output.startswith("Another process is training") for output in ended.outputs)


@pytest.mark.slow
@pytest.mark.parametrize("text", ["", "model: {layers: 2}", "train: {steps: many}"])
def test_damaged_settings_are_named(tiny, reference, tmp_path, capsys, text):
    run = shutil.copytree(reference, tmp_path / "run")
    (run / "config.yaml").write_text(text)
    assert "damaged; restore it" in refusal(capsys, *tiny, f"run.dir={run}")


def test_a_folder_of_other_files_is_not_overwritten(tiny, tmp_path, capsys):
    (tmp_path / "config.yaml").write_text("mine")
    assert "is not a run" in refusal(capsys, *tiny, f"run.dir={tmp_path}")
    assert (tmp_path / "config.yaml").read_text() == "mine"
    assert "config.yaml" in refusal(capsys, *tiny, f"run.dir={tmp_path}/config.yaml/run")


@pytest.mark.slow
def test_a_mistake_before_the_first_step_can_be_corrected_in_place(tiny, tmp_path, capsys):
    assert "beyond model.vocab_size=260" in refusal(capsys, *tiny, "model.vocab_size=260", f"run.dir={tmp_path}")
    main(["train", *tiny, "model.vocab_size=320", "data.vocab_size=280", "train.steps=1", f"run.dir={tmp_path}"])
    assert weights(tmp_path)["model.embed_tokens.weight"].shape == (320, 32)


@pytest.mark.slow
def test_a_diverged_run_stops_with_its_checkpoints(tiny, tmp_path, capsys):
    assert "is not finite" in refusal(capsys, *tiny, "train.lr=1e30", "checkpoint.every=1", f"run.dir={tmp_path}")
    assert (tmp_path / "checkpoints" / f"step-{len(metrics(tmp_path)) - 3}").is_dir()  # before the three bad steps
    assert not (tmp_path / "model").exists()


@pytest.mark.slow
def test_the_printed_command_works_whatever_the_folder_is_called(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = tmp_path / "it's $(touch x) [é]"
    command = launch(*tiny, "train.steps=2", f"run.dir={run}").check().outputs[0].splitlines()[-2]
    result = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert result.returncode == 0 and "tokens/s" in result.stderr, result.stderr
    assert list(tmp_path.iterdir()) == [run]


@pytest.mark.slow
@pytest.mark.parametrize(("source", "ranks"), [(".", 1), ("model", 2), ("checkpoints/step-20", 2)])
def test_init_from_takes_the_weights_and_their_tokenizer(tiny, reference, tmp_path, source, ranks):
    origin, run = shutil.copytree(reference, tmp_path / "origin"), tmp_path / "run"
    other_text = write_documents(tmp_path / "other.jsonl", 40, seed=5)
    command = [*tiny, f"train.init_from={origin / source}", f"data.files={other_text}", f"run.dir={run}"]
    command += ["train.lr=0", "sparsity.reinit=0", "train.steps=2", "parallel=fsdp"]
    assert launch(*command, ranks=ranks, prepare=partial(signal_after, 1, signal.SIGTERM)).codes == [143] * ranks
    shutil.rmtree(origin)  # a resume does not need it
    launch(*command).check()
    torch.testing.assert_close(weights(run), weights(reference), rtol=0, atol=0)
    vocabularies = [json.loads((r / "model/tokenizer.json").read_text())["model"]["vocab"] for r in (run, reference)]
    assert vocabularies[0] == vocabularies[1]


@pytest.mark.slow
def test_init_from_refuses_what_does_not_fit(tiny, reference, tmp_path, capsys):
    start = partial(refusal, capsys, *tiny, f"train.init_from={reference}", f"run.dir={tmp_path / 'run'}")
    assert start("model.layers=1", "model.rope_theta=5").endswith("leave that out, which gives model.layers=2")
    assert "does not exist" in start(f"train.init_from={tmp_path / 'nothing'}")
    other = [f"data.files={write_documents(tmp_path / 'other.jsonl', 40, seed=5)}", f"run.dir={tmp_path / 'other'}"]
    launch(*tiny, *other, "train.steps=1").check()
    assert "another vocabulary" in start(f"data.tokenizer={tmp_path / 'other' / 'tokenizer'}")


def wandb_records(run):
    """Each offline file's records, read by the file's layout: 7-byte headers, in blocks of 32 kB."""
    from wandb.proto.wandb_internal_pb2 import Record

    for path in sorted(run.glob("wandb/offline-run-*/*.wandb")):
        content, at, pending = path.read_bytes(), 7, b""
        while at + 7 <= len(content):
            length, kind = int.from_bytes(content[at + 4 : at + 6], "little"), content[at + 6]
            pending += content[at + 7 : at + 7 + length]
            at += 7 + length
            at += -at % 32768 if -at % 32768 < 7 else 0
            if kind in (1, 4):  # a whole record, or its last part
                yield Record.FromString(pending)
                pending = b""


@pytest.mark.slow
def test_without_a_login_wandb_logs_one_run_offline_across_resumes(tiny, tmp_path):
    run = tmp_path / "run"
    nobody = {"HOME": str(tmp_path), "NETRC": str(tmp_path / "netrc"), "WANDB_API_KEY": ""}
    command = [*tiny, "kernels.backend=dense", f"run.dir={run}"]
    with HubServer() as server:
        nobody |= {"WANDB_MODE": "online", "WANDB_BASE_URL": server.url}
        assert "wandb logs offline (no login)" in launch(*command, env=nobody).check().outputs[0]
        for path in ("model", "checkpoints/step-20"):
            shutil.rmtree(run / path)
        launch(*command, env=nobody).check()
        assert not server.requests

    records = list(wandb_records(run))
    runs = [record.run for record in records if record.HasField("run")]
    assert [r.run_id for r in runs] == [json.loads((run / "run.json").read_text())["id"]] * 2
    assert {item.key: json.loads(item.value_json) for item in runs[0].config.update}["sparsity"]["l1"] == load_config(
        *tiny
    ).sparsity.l1
    rows = [
        {item.key or item.nested_key[0]: json.loads(item.value_json) for item in record.history.item}
        for record in records
        if record.HasField("history")
    ]
    assert [row["step"] for row in rows] == [*range(1, 21), *range(16, 21)]
    assert rows[-1].items() >= metrics(run)[-1].items()
    assert any(record.metric.step_metric == "step" for record in records)


@pytest.mark.slow
@pytest.mark.parametrize("status", [401, 503])
def test_a_wandb_server_that_fails_leaves_an_offline_run(tiny, tmp_path, status):
    run = tmp_path / "run"
    private = {"HOME": str(tmp_path), "NETRC": str(tmp_path / "netrc"), "WANDB_API_KEY": "0" * 40}
    with HubServer() as server:
        server.outage = status
        private |= {"WANDB_MODE": "online", "WANDB_BASE_URL": server.url}
        ended = launch(*tiny, "kernels.backend=dense", f"run.dir={run}", env=private, prepare=hurry_wandb).check()
        assert server.requests
    assert "wandb logs offline" in ended.outputs[0]
    assert sum(record.HasField("history") for record in wandb_records(run)) == 20


def hurry_wandb():
    from sparse_llm.training.logs import wandb_log

    wandb_log._CONNECT_SECONDS = 3


def break_wandb(when):
    import types

    def broken(*_, **__):
        raise ConnectionError("the service is gone")

    run = types.SimpleNamespace(define_metric=lambda *_, **__: None, log=broken, dir="wandb/run/files")
    init = broken if when == "init" else lambda **_: run
    sys.modules["wandb"] = types.SimpleNamespace(init=init, Settings=dict)


@pytest.mark.slow
@pytest.mark.parametrize("when", ["init", "log"])
def test_a_failure_of_wandb_does_not_end_the_run(tiny, reference, tmp_path, when):
    ended = launch(*tiny, "wandb.mode=offline", f"run.dir={tmp_path}", prepare=partial(break_wandb, when)).check()
    assert ended.outputs[0].count("wandb failed (the service is gone)") == 1
    assert_identical(tmp_path, reference)


def test_metrics_hold_each_step_once_wherever_the_file_was_cut(tmp_path):
    path, whole = tmp_path / "metrics.jsonl", "".join(f'{{"step": {step}}}\n' for step in range(1, 6))
    for length in range(whole.index('{"step": 4'), len(whole) + 1):
        path.write_text(whole[:length])
        MetricsFile(path, step=3).write({"step": 4, "val/ce": float("nan")})
        assert metrics(tmp_path) == [{"step": 1}, {"step": 2}, {"step": 3}, {"step": 4, "val/ce": None}]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(monkeypatch, terminal):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stdout", screen)
    progress = Progress(steps_done=4, steps=9)
    row = {"loss/ce": 3.25, "sparsity/active_fraction": 0.012, "perf/tokens_per_second": 4321, "sparsity/l1_norm": 1.0}
    progress.write(row | {"step": 5, "optimizer/grad_norm": 1.0})
    progress.write(row | {"step": 6, "optimizer/grad_norm": float("inf")})
    progress.close()
    assert "Step 5" not in screen.getvalue() and "Step 6 is not finite" in screen.getvalue()
    assert all(part in screen.getvalue() for part in ("5/9", "loss 3.250", "active 1.2%", "4,321 tokens/s", "left"))
    assert ("\r" in screen.getvalue()) == terminal


def test_only_a_second_ctrl_c_insists():
    with StopRequest() as stop:
        for number in (signal.SIGTERM, signal.SIGTERM, signal.SIGINT):
            signal.raise_signal(number)
            assert stop.signal == number
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
