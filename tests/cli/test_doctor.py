from pathlib import Path

import pytest

from sparse_llm.cli import doctor
from sparse_llm.cli.main import main


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_it_tries_everything_and_leaves_one_file_without_secrets(monkeypatch):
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


def test_it_overwrites_nothing(capsys):
    Path("mine.txt").write_text("mine")
    with pytest.raises(SystemExit):
        main(["doctor", "--out=mine.txt"])
    assert "name a new file" in capsys.readouterr().err and Path("mine.txt").read_text() == "mine"
