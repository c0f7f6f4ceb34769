import importlib.util
import os

import pytest
import torch

from tests.fake_gpu.server import FakeGpus
from tests.training.runs import TINY, write_documents


@pytest.fixture(scope="session")
def gpus():
    if torch.cuda.is_available():
        pytest.skip("there is a real GPU; run `sparse-llm doctor`")
    if importlib.util.find_spec("triton") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Triton, which the dev extra installs on Linux")
    server = FakeGpus()
    yield server
    server.close()


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    """Four steps of two micro-batches. Each layer is dense in step 1 and sparse from step 2."""
    folder = tmp_path_factory.mktemp("text")
    text, held_out = (write_documents(folder / f"{seed}.jsonl", 100, seed) for seed in range(2))
    on_gpu = ["train.device=auto", "train.dtype=auto", "kernels.backend=auto", "model.intermediate_size=96"]
    short = ["train.steps=4", "train.micro_batch_size=1", "train.validation_tokens=32", "checkpoint.every=2"]
    return [
        "train",
        *TINY,
        f"data.files={text}",
        f"data.validation_files={held_out}",
        "train.batch_size=2",
        *on_gpu,
        *short,
    ]
