"""No run lands on the CPU in silence."""

from pathlib import Path

import pytest
import torch

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.distributed import launch
from sparse_llm.ops import gpu
from tests.training.runs import ROOT, refusal

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")


class DataWasRead(Exception):
    pass


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """The root of a machine without a GPU. A run ends where it would first read data."""

    def prepare(*_, **__):
        raise DataWasRead

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gpu, "_ROOT", tmp_path / "root")
    monkeypatch.setattr("sparse_llm.training.start.prepare", prepare)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    launch.leave()
    yield tmp_path / "root"
    launch.leave()


def write(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.fixture
def old_driver(machine, monkeypatch):
    write(machine / "dev/nvidia0")
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(gpu, "driver_release", lambda: (12, 4))
    return "it needs CUDA 13.0, and the driver runs only up to CUDA 12.4; update the driver"


def warnings_before_the_data(capsys, *overrides):
    with pytest.raises(DataWasRead):
        main(["train", *overrides])
    return capsys.readouterr().err.partition("Error executing job")[0]


@pytest.mark.parametrize("recipe", ["0.5b", "1b", "1.5b", "2b"])
def test_the_papers_recipes_stop_where_the_gpu_is_unusable(old_driver, capsys, recipe):
    line = refusal(capsys, f"recipe={recipe}")
    assert old_driver in line and line.endswith("or use train.device=cpu.")
    assert not Path("runs").exists()
    assert warnings_before_the_data(capsys, f"recipe={recipe}", "train.device=cpu") == ""


@pytest.mark.parametrize("recipe", ["quickstart", "small"])
def test_the_small_recipes_warn(old_driver, capsys, recipe):
    assert old_driver in warnings_before_the_data(capsys, f"recipe={recipe}")


def test_without_any_gpu_only_the_papers_recipes_warn(capsys):
    assert warnings_before_the_data(capsys, "recipe=1.5b").startswith("Warning: running on the CPU. PyTorch sees no")
    assert warnings_before_the_data(capsys, "recipe=small") == ""


def test_doctor_stops_with_the_cause(old_driver, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["doctor"])
    assert old_driver in capsys.readouterr().err and old_driver in Path("doctor-1.txt").read_text()


def test_loading_a_model_warns(old_driver, caplog):
    sparse_llm.load(ROOT / "tests/fixtures/format-2/run", "dense", device="cpu")
    assert old_driver not in caplog.text
    sparse_llm.load(ROOT / "tests/fixtures/format-2/run", "dense")
    assert old_driver in caplog.text


def test_each_cause_is_named(machine, monkeypatch):
    assert gpu.unusable_gpu() is None
    write(machine / "sys/bus/pci/devices/0/vendor", "0x10de\n")
    write(machine / "sys/bus/pci/devices/0/class", "0x030200\n")
    assert "no NVIDIA driver is loaded" in gpu.unusable_gpu()
    write(machine / "sys/module/nvidia")  # the host's GPU, which this container was not given
    assert gpu.unusable_gpu() is None
    write(machine / "dev/nvidia3")
    monkeypatch.setattr(torch.version, "cuda", None)
    assert "a build without CUDA" in gpu.unusable_gpu()
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(gpu, "driver_release", lambda: (13, 0))
    assert "nvidia-smi" in gpu.unusable_gpu()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert gpu.unusable_gpu() is None
