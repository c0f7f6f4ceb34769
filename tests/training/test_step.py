"""One training step, against stock transformers in float64."""

import contextlib
import math
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from sparse_llm import load_config
from sparse_llm.distributed.world import World
from sparse_llm.model.initial import initial_weights
from sparse_llm.storage.huggingface import stock_name, write_model
from sparse_llm.training.logs import metrics
from sparse_llm.training.runtime import resolve_runtime
from sparse_llm.training.step.learner import Learner
from sparse_llm.training.step.optimizer import learning_rate
from sparse_llm.training.step.parallel import fill_weights
from tests.model.test_transformer import random_tokens, relative_error
from tests.training.runs import TINY

TOKENS = random_tokens(8, 17)
L1 = 1e-3


def learner(*overrides):
    config = load_config(*TINY, "train.clip_norm=1e9", *overrides)
    world = World(0, 1, torch.device("cpu"))
    shape = replace(config.model, vocab_size=50)
    made = Learner(config, shape, world, resolve_runtime(config, shape, world), eos_id=0)
    fill_weights(made.model, initial_weights(made.model.config, 0))
    return made


def gradients(made):
    return {name: parameter.grad for name, parameter in made.model.named_parameters()}


def exact_step(model, folder):
    """The stock model with its gradients, the cross-entropy, and each layer's `h`."""
    from transformers import AutoModelForCausalLM

    write_model(folder, model.config, model.state_dict(), context=16)
    stock, hidden = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64), []
    for layer in stock.model.layers:
        layer.mlp.down_proj.register_forward_pre_hook(lambda _, inputs: hidden.append(inputs[0].flatten(0, 1)))
    ce = F.cross_entropy(stock(TOKENS[:, :-1]).logits.flatten(0, 1), TOKENS[:, 1:].flatten())
    (ce + L1 * 64 * torch.stack(hidden).abs().sum(-1).mean()).backward()
    return stock, ce.item(), torch.stack(hidden).detach()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dense", "cpu"])
@pytest.mark.parametrize("gated", [True, False])
def test_gradients_and_statistics_are_exact_at_any_micro_batch_size(tmp_path, backend, gated):
    base = (f"kernels.backend={backend}", f"model.gated={gated}")
    stock, ce, hidden = exact_step(learner(*base).model, tmp_path)
    for size, recompute in [(8, False), (4, True), (1, False)]:
        ours = learner(*base, f"train.micro_batch_size={size}", f"train.activation_checkpointing={recompute}")
        outcome = ours.accumulate_gradients(TOKENS, L1)
        for name, gradient in gradients(ours).items():
            assert (
                relative_error(
                    gradient.T if name.endswith("mlp.down") else gradient, stock.get_parameter(stock_name(name)).grad
                )
                < 1e-5
            )
        assert outcome.ce == pytest.approx(ce, rel=1e-6)
        assert outcome.l1_norms == pytest.approx(hidden.abs().sum(-1).mean(-1).tolist(), rel=1e-5)
        assert outcome.nonzeros == pytest.approx((hidden != 0).sum(-1).double().mean(-1).tolist())
        assert outcome.max_nonzeros == (hidden != 0).sum(-1).amax(-1).tolist()
        assert outcome.sparse_layers == (2 if backend == "cpu" else 0)


def test_the_first_update_is_clipped_adamw_and_spares_the_norms_from_decay():
    ours = learner("train.clip_norm=0.01")
    outcome = ours.accumulate_gradients(TOKENS, L1)
    assert outcome.grad_norm > 0.1
    assert float(torch.cat([g.flatten() for g in gradients(ours).values()]).norm()) == pytest.approx(0.01, rel=1e-4)
    expected = {
        name: p.detach() * (1 if "norm" in name else 1 - 0.05 * 0.1) - 0.05 * p.grad / (p.grad.abs() + 1e-8)
        for name, p in ours.model.named_parameters()
    }
    ours.update(outcome, step=1, lr=0.05)
    torch.testing.assert_close(ours.model.state_dict(), expected, rtol=0, atol=1e-6)


def test_the_papers_learning_rate():
    train = load_config("recipe=0.5b").train
    rates = [learning_rate(train, step) for step in (1, 600, 601, 5301, 10_000)]
    assert rates == pytest.approx([1e-3 / 600, 1e-3, 1e-3, 5e-4, 0], abs=1e-10)


@pytest.mark.parametrize("backend", ["dense", "cpu"])
def test_a_loss_that_is_not_finite_changes_no_weight(backend):
    ours = learner(f"kernels.backend={backend}")
    ours.model.blocks[1].mlp.gate.data[3, 5] = math.nan
    before = {name: weight.clone() for name, weight in ours.model.state_dict().items()}
    outcome = ours.accumulate_gradients(TOKENS, L1)
    ours.update(outcome, step=7, lr=0.1)
    ours.revive_dead_neurons(outcome, step=7)
    assert not outcome.is_finite and not any(gradient is not None for gradient in gradients(ours).values())
    torch.testing.assert_close(ours.model.state_dict(), before, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("backend", ["dense", "cpu"])
@pytest.mark.parametrize("weight", ["gate", "up"])
def test_a_neuron_that_fired_in_no_micro_batch_is_revived(backend, weight):
    ours = learner(f"kernels.backend={backend}", f"model.gated={weight == 'gate'}", "train.micro_batch_size=1")
    name = f"blocks.1.mlp.{weight}"
    ours.model.get_parameter(name).data[[4, 90]] = 0
    before = {key: value.clone() for key, value in ours.model.state_dict().items()}
    outcome = ours.accumulate_gradients(TOKENS, L1)
    ours.revive_dead_neurons(outcome, step=1)
    assert outcome.dead == [0, 2]
    changed = {key: value != before[key] for key, value in ours.model.state_dict().items()}
    assert [key for key in changed if changed[key].any()] == [name]
    assert changed[name].any(1).nonzero().flatten().tolist() == [4, 90]


def test_validation_weighs_a_short_last_batch_by_its_rows():
    ours = learner("train.micro_batch_size=4")
    logits, _ = ours.model(TOKENS[:7, :-1])
    expected = F.cross_entropy(logits.flatten(0, 1), TOKENS[:7, 1:].flatten())
    assert ours.validate(TOKENS[:7])[0] == pytest.approx(expected.item(), rel=1e-6)


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
@pytest.mark.parametrize("backend", ["dense", "cpu"])
def test_a_step_reads_from_the_device_once(monkeypatch, backend, optimizer):
    """On a GPU, each of these would make the host wait."""
    reads, tolist = [], torch.Tensor.tolist

    class Reads(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(function.tags):
                reads.append(function)
            return function(*args, **(kwargs or {}))

    ours = learner(
        f"kernels.backend={backend}",
        "train.micro_batch_size=2",
        "train.mask_documents=true",
        f"train.optimizer={optimizer}",
    )
    ours.model.blocks[0].mlp.gate.data[0] = 0
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: reads.append("tolist") or tolist(tensor))
    with Reads():
        outcome = ours.accumulate_gradients(TOKENS, L1)
        ours.update(outcome, step=1, lr=1e-3)
        ours.revive_dead_neurons(outcome, step=1)
    assert reads == ["tolist"]


@pytest.mark.parametrize(
    ("name", "peak"),
    [
        ("NVIDIA H100 80GB HBM3", 989e12),
        ("NVIDIA H100 PCIe", 756e12),
        ("NVIDIA A100-SXM4-80GB", 312e12),
        ("NVIDIA RTX A1000", None),
    ],
)
def test_mfu_is_given_only_where_the_peak_is_known(monkeypatch, name, peak):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: name)
    assert metrics.peak_flops(torch.device("cuda"), torch.bfloat16) == peak
    assert metrics.peak_flops(torch.device("cuda"), torch.float32) is None


@pytest.mark.parametrize("backend", ["dense", "cpu"])
@pytest.mark.parametrize("recompute", [False, True])
def test_weights_are_cast_once_per_step_and_give_autocasts_gradients(monkeypatch, backend, recompute):
    overrides = ["train.dtype=bf16", f"kernels.backend={backend}", f"train.activation_checkpointing={recompute}"]
    ours, plain, casts = *(learner(*overrides, "train.micro_batch_size=2") for _ in range(2)), []
    plain._bf16_weights = contextlib.nullcontext

    class Casts(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function is torch.ops.aten._to_copy.default and kwargs.get("dtype") == torch.bfloat16:
                casts.append(args[0].data_ptr())
            return function(*args, **(kwargs or {}))

    for step in (1, 2):  # the second must see the updated weights
        casts.clear()
        with Casts():
            outcome = ours.accumulate_gradients(TOKENS, L1)
        expected = plain.accumulate_gradients(TOKENS, L1)
        assert outcome.ce == expected.ce
        assert {casts.count(weight.data_ptr()) for weight in ours.model.parameters() if weight.ndim == 2} == {1}
        for name, gradient in gradients(ours).items():
            assert gradient.dtype == torch.float32 and relative_error(gradient, gradients(plain)[name]) < 2**-8, name
        ours.update(outcome, step, lr=0.01)
        plain.update(expected, step, lr=0)
        plain.model.load_state_dict(ours.model.state_dict())


def test_the_steps_peak_memory_falls_while_the_runs_stays(monkeypatch):
    in_steps = [3 * 2**30, 2**30]
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda _: max(in_steps))
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda _: in_steps.pop(0))
    memory = metrics.PeakMemory(torch.device("cuda"))
    assert [list(memory.read().items()) for _ in range(2)] == [
        [("perf/peak_memory_gib", 3), ("perf/step_peak_memory_gib", step)] for step in (3, 1)
    ]
