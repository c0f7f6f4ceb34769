from pathlib import Path

import pytest
import torch

from sparse_llm import load_config
from sparse_llm.cli import doctor
from sparse_llm.cli.main import main
from tests.training.runs import launch


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def without_train(arguments):
    main(arguments[1:])


def call_in_a_warm_process(command, stdout, **_):
    """In place of five cold starts. The next test has real ones."""
    ended = launch(*command[3:], job=without_train)
    stdout.write(ended.outputs[0])
    return ended.codes[0]


@pytest.mark.slow
def test_it_tries_everything_and_leaves_one_file_without_secrets(monkeypatch):
    monkeypatch.setattr(doctor.subprocess, "call", call_in_a_warm_process)
    monkeypatch.setenv("HF_TOKEN", "not-for-the-report")
    main(["doctor", "--device=cpu", "--quick"])
    assert list(Path().iterdir()) == [Path("doctor-1.txt")]
    text = Path("doctor-1.txt").read_text()
    for step in ("build", "check", "benchmark", "train sparse", "train dense", "compare"):
        assert f"===== {step}: ok" in text
    assert "kernels/sparse_layers: sparse 4, dense 0" in text and "not-for-the-report" not in text


@pytest.mark.slow
def test_a_step_that_fails_is_in_the_file_and_the_others_still_run(monkeypatch, capsys):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(doctor, "_TRAINING", ["train.dry_run=true", "train.steps=0"])
    with pytest.raises(SystemExit):
        main(["doctor", "--device=cpu", "--quick", "--out=mine.txt"])
    assert (
        "Failed: build, check, benchmark, train sparse, train dense. Please attach mine.txt" in capsys.readouterr().err
    )
    assert "CXX=no-such-compiler does not run" in Path("mine.txt").read_text()


def test_it_rehearses_the_papers_width_with_two_layers_on_every_gpu(monkeypatch):
    """tests/fake_gpu runs the rehearsal itself."""
    commands = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 8)
    monkeypatch.setattr(doctor.subprocess, "call", lambda command, **_: commands.append(command) or 1)
    with pytest.raises(SystemExit):
        main(["doctor"])
    jobs = [command[command.index("train") + 1 :] for command in commands if "--nproc-per-node=8" in command]
    for config in (configs := [load_config(*job) for job in jobs]):
        config.check(ranks=8)
        model, train = config.model, config.train
        assert (model.layers, model.hidden_size, model.neurons, model.vocab_size) == (2, 2048, 5632, 49152)
        assert (train.seq_len, train.accumulation(8), train.device, train.compile) == (2048, (2, 4), "cuda", True)
    assert [(config.parallel, config.kernels.backend) for config in configs] == [("ddp", "auto"), ("fsdp", "cuda")]


def test_it_overwrites_nothing(capsys):
    Path("mine.txt").write_text("mine")
    with pytest.raises(SystemExit):
        main(["doctor", "--out=mine.txt"])
    assert "name a new file" in capsys.readouterr().err and Path("mine.txt").read_text() == "mine"
