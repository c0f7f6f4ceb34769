"""A rank that fails alone prints its cause, and every rank ends."""

import os
import subprocess
import sys
import time
from functools import partial

import pytest
import torch.distributed as dist

from sparse_llm.distributed import failures
from sparse_llm.ops import KernelError
from tests.training.runs import DEADLINE, ROOT, after_step, launch

pytestmark = pytest.mark.slow
FULL_SHM = "NCCL error in: NCCLUtils.cpp:77, unhandled system error. ncclSystemError: cannot extend /dev/shm/nccl-a"


def throw(error):
    raise error


def hang(*_):
    time.sleep(DEADLINE)


def fail_alone(rank, error, others_hang):
    """As under NCCL, leaving the group would wait for ever. With `others_hang`, so does the others' next step."""
    failures._AGREE_SECONDS = failures._GRACE_SECONDS = 2
    dist.destroy_process_group = hang
    if int(os.environ["RANK"]) == rank:
        after_step(3, partial(throw, error), rank)
    elif others_hang:
        after_step(3, hang, int(os.environ["RANK"]))


@pytest.mark.parametrize(
    ("rank", "error", "others_hang", "overrides"),
    [
        (1, KernelError("the kernel failed"), False, "parallel=ddp"),
        (0, KernelError("the kernel failed"), True, "parallel=fsdp"),
        (1, dist.DistBackendError(FULL_SHM), True, "parallel=ddp"),
        (1, KernelError("the kernel failed"), True, "--multirun train.seed=0,1"),
    ],
)
def test_every_rank_ends_with_the_cause(tiny, tmp_path, rank, error, others_hang, overrides):
    prepare = partial(fail_alone, rank, error, others_hang)
    ended = launch(*overrides.split(), *tiny, f"run.dir={tmp_path}", ranks=2, prepare=prepare)
    assert ended.codes == [1, 1], ended.outputs
    assert all(output.splitlines()[-1].endswith(str(error)) for output in ended.outputs), ended.outputs
    assert ended.outputs[1 - rank].splitlines()[-1].startswith(f"On rank {rank}: ")
    assert "lost another rank" not in "".join(ended.outputs)


@pytest.mark.exhaustive
def test_torchrun_shows_the_cause_on_a_rank_other_than_the_first(tiny, tmp_path):
    (tmp_path / "fault.py").write_text(
        "from tests.training.test_failures import *\nafter_step(3, partial(throw, KernelError('no. 7 failed')), 1)"
    )
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command += ["--nproc-per-node=2", "-m", "sparse_llm", "train", *tiny, "run.dir=run"]
    environment = os.environ | {"SPARSE_LLM_PLUGINS": "fault", "PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=DEADLINE)
    assert done.returncode == 1 and "On rank 1: no. 7 failed" in done.stderr


def rank_one_falls_silent():
    from sparse_llm.training.step.learner import Learner

    failures._AGREE_SECONDS = failures._GRACE_SECONDS = 2
    if os.environ["RANK"] == "1":
        after_step(2, lambda: setattr(Learner, "accumulate_gradients", hang), 1)


@pytest.mark.exhaustive
def test_the_groups_of_a_mesh_keep_the_runs_timeout(tiny, tmp_path):
    overrides = ("parallel=hsdp", "train.shard_size=1", "train.timeout_minutes=0.15", f"run.dir={tmp_path}")
    ended = launch(*tiny, *overrides, ranks=2, prepare=rank_one_falls_silent)
    assert ended.codes == [1, 1] and "Timed out waiting 9000ms" in ended.outputs[0], ended.outputs
