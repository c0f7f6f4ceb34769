"""Changes that a job makes to the product before it starts: faults that the tests must catch, and short cuts."""

import os

import torch

from sparse_llm.model.mlp import Mlp
from sparse_llm.training import start


def _in_every_mlp(change):
    """Only on the GPU, or the check before step 1 would refuse the changed model."""
    forward = Mlp.forward
    Mlp.forward = lambda self, x, plan: forward(self, change(x) if x.is_cuda else x, plan)


def bitcast():
    """Inductor's C++ back end accepts this view, and Triton does not."""
    _in_every_mlp(lambda x: x * (x > 0).view(torch.uint8).sum(-1, keepdim=True))


def cpu_tensor():
    _in_every_mlp(lambda x: x * torch.ones(x.shape[-1]))


def host_wait():
    _in_every_mlp(lambda x: x / x.abs().max().item())


def group_of_one():
    os.environ["SPARSE_LLM_GROUP_OF_ONE"] = "1"


def one_length_for_all_rows():
    """The scorer finds a row's length by its tokens, which a fake tensor does not have."""
    from sparse_llm.evaluation import scorer

    scorer._without_last_zeros = lambda _: ()


def three_tokens():
    """transformers reads from the GPU whether to stop."""
    from transformers import GenerationMixin

    answers = iter([True, True, True, False])
    GenerationMixin._has_unfinished_sequences = lambda *_, **__: next(answers)


def three_steps_without_weights():
    """For the paper's sizes, where the host would draw, save and export gigabytes."""
    from tests.fake_gpu import device

    start.initial_weights = lambda *_: ()
    device.record.last_step = 3
