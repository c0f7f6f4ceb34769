"""Changes that a job makes to the product before it starts: faults that the tests must catch, and short cuts."""

import torch

from sparse_llm.model.mlp import Mlp
from sparse_llm.model.transformer import Transformer


def _in_every_mlp(change):
    forward = Mlp.forward
    Mlp.forward = lambda self, x, plan: forward(self, change(x), plan)


def bitcast():
    """Inductor's C++ back end accepts this view, and Triton does not."""
    _in_every_mlp(lambda x: x * (x > 0).view(torch.uint8).sum(-1, keepdim=True))


def cpu_tensor():
    _in_every_mlp(lambda x: x * torch.ones(x.shape[-1]))


def host_wait():
    _in_every_mlp(lambda x: x / x.abs().max().item())


def three_steps_without_weights():
    """For the paper's sizes, where the host would draw, save and export gigabytes."""
    from tests.fake_gpu import device

    Transformer.initial_weights = lambda *_: ()
    device.record.last_step = 3
