"""Damage, full disks, retention, and checkpoints that are not what they seem."""

import json
import os
import pickle
import random
import resource
import shutil
import signal
from dataclasses import replace
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp

from sparse_llm.errors import RunError
from sparse_llm.model.config import ModelError
from sparse_llm.model.transformer import Transformer
from sparse_llm.storage import checkpoint_format as stored
from tests.storage.reading import our_model
from tests.training.runs import after_step, assert_identical, assert_same_curve, launch, refusal

pytestmark = pytest.mark.slow


@pytest.fixture
def unfinished(reference, tmp_path):
    """The reference run as a kill just after step 20's save would leave it, with steps 10, 15 and 20."""
    return shutil.copytree(reference, tmp_path / "run", ignore=shutil.ignore_patterns("model"))


def flip_a_bit(path, rng):
    content = bytearray(path.read_bytes())
    content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    path.write_bytes(content)


def truncate(path, rng):
    os.truncate(path, rng.randrange(path.stat().st_size))


def reseal(folder, **changes):
    state = json.loads((folder / stored.STATE).read_text()) | changes
    stored.seal(folder, state, stored.checksums(folder.glob("*.distcp")))


def test_any_damage_to_any_file_is_found(unfinished):
    folder, rng = unfinished / "checkpoints" / "step-20", random.Random(0)
    assert stored.find_damage(folder) is None
    for path in sorted(folder.iterdir()):
        content = path.read_bytes()
        for spoil in [flip_a_bit] * 60 + [truncate] * 20 + [lambda path, _: path.unlink()]:
            spoil(path, rng)
            assert any(stored.find_damage(folder, part, 3) for part in range(3)), path.name
            path.write_bytes(content)


@pytest.mark.parametrize("ranks", [1, 2])
def test_damaged_checkpoints_are_named_and_the_one_before_is_used(tiny, reference, unfinished, ranks):
    flip_a_bit(unfinished / "checkpoints/step-20/__0_0.distcp", random.Random(1))
    truncate(unfinished / "checkpoints/step-15/.metadata", random.Random(1))
    output = launch(*tiny, f"run.dir={unfinished}", ranks=ranks).check().outputs[0]
    assert "step-20 is damaged: __0_0.distcp" in output
    assert "step-15 is damaged: .metadata" in output
    assert f"Resuming from {unfinished}/checkpoints/step-10" in output
    assert len(list(unfinished.glob("checkpoints/step-*.damaged-*/state.json"))) == 2
    (assert_identical if ranks == 1 else assert_same_curve)(unfinished, reference)


def test_a_run_with_only_damaged_checkpoints_does_not_start_over(tiny, unfinished, capsys):
    for path in unfinished.glob("checkpoints/*/state.json"):
        path.write_text("")
    before = (unfinished / "metrics.jsonl").read_text()
    assert "Every checkpoint" in refusal(capsys, *tiny, f"run.dir={unfinished}")
    assert (unfinished / "metrics.jsonl").read_text() == before


def limit_file_size(size):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.parametrize(("ranks", "rank", "size"), [(1, 0, 50_000), (2, 1, 50_000), (2, 0, 8_000)])
def test_a_full_disk_leaves_the_last_checkpoint_good(tiny, reference, unfinished, ranks, rank, size):
    """The kernel refuses to let files grow: at 50 kB that stops a checkpoint, at 8 kB the metrics too."""
    for step in (15, 20):
        shutil.rmtree(unfinished / f"checkpoints/step-{step}")
    command = [*tiny, f"run.dir={unfinished}", "checkpoint.keep=1"]
    ended = launch(*command, ranks=ranks, prepare=partial(after_step, 12, partial(limit_file_size, size), rank))
    assert ended.codes == [1] * ranks, ended.outputs
    for output in ended.outputs:
        assert "File too large" in output.splitlines()[-1]
        assert "Traceback" not in output
    assert os.listdir(unfinished / "checkpoints") == ["step-10"]
    launch(*command).check()
    assert_identical(unfinished, reference)


def test_retention_removes_only_our_own_checkpoints(tiny, unfinished):
    root = unfinished / "checkpoints"
    (root / "step-20").rename(root / "step-20.backup")
    shutil.copytree(root / "step-10", root / "step-010")
    launch(*tiny, f"run.dir={unfinished}", "checkpoint.every=1", "checkpoint.keep=2").check()
    assert sorted(os.listdir(root)) == ["step-010", "step-19", "step-20", "step-20.backup"]


def test_a_sharded_checkpoint_loads_into_a_plain_model(tiny, tmp_path):
    launch(
        *tiny, "train.steps=3", "model.tie_embeddings=false", "parallel=fsdp", f"run.dir={tmp_path}", ranks=2
    ).check()
    loaded = our_model(tmp_path / "checkpoints" / "step-3").state_dict()
    torch.testing.assert_close(loaded, our_model(tmp_path / "model").state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("change", [{"layers": 1}, {"layers": 3}, {"intermediate_size": 64}])
def test_a_model_of_another_shape_is_refused(reference, change):
    folder = reference / "checkpoints" / "step-20"
    other = Transformer(replace(our_model(folder).config, **change))
    with pytest.raises(ModelError, match="another model"):
        stored.load_tensors(folder, {f"model.{name}": weight for name, weight in other.state_dict().items()})


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_a_checkpoint_from_elsewhere_runs_no_code(unfinished, tmp_path):
    folder, marker = unfinished / "checkpoints" / "step-20", tmp_path / "marker"
    tensors = {f"model.{name}": weight for name, weight in our_model(folder).state_dict().items()}
    (folder / stored.INDEX).write_bytes(pickle.dumps(MakesAFolder(marker)))
    reseal(folder)
    with pytest.raises(RunError, match="mkdir"):
        our_model(folder)
    (folder / stored.INDEX).unlink()
    dcp.save(tensors | {"model.embedding": MakesAFolder(marker)}, checkpoint_id=folder, no_dist=True)
    reseal(folder)
    with pytest.raises(RunError):
        our_model(folder)
    assert not marker.exists()


def test_a_newer_format_is_refused_and_not_taken_for_damage(tiny, unfinished, capsys):
    reseal(unfinished / "checkpoints" / "step-20", format=stored.FORMAT + 1)
    assert "upgrade" in refusal(capsys, *tiny, f"run.dir={unfinished}")
    assert (unfinished / "checkpoints" / "step-20").is_dir()
