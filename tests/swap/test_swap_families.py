"""Every family on the kernels, and a swapped model under hooks, adapters and other tools, against the stock one."""

import copy
import io
import pickle

import peft
import pytest
import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from safetensors.torch import load, save
from torch.nn.utils import parametrizations, prune

import sparse_llm
from sparse_llm import layer_stats, use_kernels
from sparse_llm.ops import KernelError
from sparse_llm.swap import sparse_mlp
from tests.models import assert_near
from tests.swap.families import (
    FAMILIES,
    assert_same_gradients,
    family_model,
    gradients_of,
    hooked_hidden,
    loss_with_l1_by_hooks,
    padded_batch,
)

L1 = 1e-3


@pytest.fixture
def kernel_calls(monkeypatch):
    calls, fused = [], sparse_mlp.SparseMlp.fused
    monkeypatch.setattr(sparse_mlp.SparseMlp, "fused", lambda self, x: calls.append(self) or fused(self, x))
    return calls


def pair(family="llama", backend="cpu", l1=0.0, **fields):
    stock = family_model(family, **fields)
    return stock, use_kernels(copy.deepcopy(stock), backend, l1=l1)


@pytest.mark.parametrize("backend", ["cpu", "auto"])
@pytest.mark.parametrize("family", FAMILIES)
def test_logits_text_statistics_and_gradients(family, backend, kernel_calls):
    (stock, ours), batch = pair(family, backend, L1), padded_batch()
    hidden, mask = hooked_hidden(probe := copy.deepcopy(stock)), batch["attention_mask"].bool()
    with torch.no_grad():
        expected, output = probe(**batch), ours(**batch)
    assert len(kernel_calls) == len(hidden)
    assert_near(output.logits, expected.logits)
    assert_near(output.loss, expected.loss)  # in eval mode, without the L1 term
    for layer, (stats, h) in enumerate(zip(layer_stats(ours), hidden, strict=True)):
        h = h.view(*mask.shape, -1)
        # A score within rounding of zero may fall on either side.
        assert (stats.nonzeros.flatten() - (h != 0).sum(-1).flatten()).abs().sum() <= 1
        has_no_mask = family.startswith("t5") and layer >= 2  # the decoder was given none
        assert_near(stats.l1, h.abs().sum(-1)[mask | has_no_mask].mean())
    prompt = {"input_ids": batch["input_ids"][:1, :3], "min_new_tokens": 6, "max_new_tokens": 6, "do_sample": False}
    assert ours.generate(**prompt).tolist() == stock.generate(**prompt).tolist()

    expected, loss = loss_with_l1_by_hooks(stock.train(), batch, L1), ours.train()(**batch).loss
    assert_near(loss, expected)
    torch.autograd.backward([loss, expected])
    assert_same_gradients(gradients_of(ours), gradients_of(stock))


@pytest.mark.parametrize("family", ["llama", "gpt2", "t5"])
@pytest.mark.parametrize("peft_first", [False, True])
def test_lora_takes_the_plain_path_and_says_so_once_until_it_is_merged(family, peft_first, caplog, kernel_calls):
    def adapted(model):
        torch.manual_seed(1)
        return peft.get_peft_model(model, peft.LoraConfig(r=4, target_modules="all-linear", init_lora_weights=False))

    stock, batch = adapted(family_model(family)).train(), padded_batch()
    ours = family_model(family)
    ours = use_kernels(adapted(ours), "cpu", l1=L1) if peft_first else adapted(use_kernels(ours, "cpu", l1=L1))
    expected, output = loss_with_l1_by_hooks(copy.deepcopy(stock), batch, L1), ours.train()(**batch)
    assert_near(output.loss, expected)
    assert_near(output.logits, stock(**batch).logits)
    torch.autograd.backward([output.loss, loss_with_l1_by_hooks(stock, batch, L1)])
    assert_same_gradients(gradients_of(ours), gradients_of(stock))
    assert list(ours.state_dict()) == list(stock.state_dict())
    assert not kernel_calls and caplog.text.count("runs dense, since its") == 1 and "lora" in caplog.text
    assert_near(ours.merge_and_unload()(**batch).logits, output.logits)
    assert kernel_calls


def double_the_gradient(mlp):
    mlp.up_proj.register_full_backward_hook(lambda _, grad, __: (2 * grad[0],))


CHANGES = {
    "pre-hook": lambda mlp: mlp.down_proj.register_forward_pre_hook(lambda _, inputs: 2 * inputs[0]),
    "hook": lambda mlp: mlp.act_fn.register_forward_hook(lambda _, inputs, output: output + 1),
    "backward hook": double_the_gradient,
    "parametrisation": lambda mlp: parametrizations.weight_norm(mlp.down_proj),
    "pruning": lambda mlp: prune.l1_unstructured(mlp.gate_proj, "weight", 0.5),
    "activation": lambda mlp: setattr(mlp, "act_fn", torch.nn.GELU()),
    "forward": lambda mlp: setattr(mlp.up_proj, "forward", lambda x: x.sum(-1, keepdim=True)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_to_a_part_is_followed(change, caplog, kernel_calls):
    (stock, ours), batch = pair(), padded_batch()
    for model in (stock, ours):
        CHANGES[change](model.model.layers[1].mlp)
        for _ in range(2):
            (output := model(**batch)).loss.backward()
    assert_near(output.logits, stock(**batch).logits)
    assert_same_gradients(gradients_of(ours), gradients_of(stock))
    assert kernel_calls == [ours.model.layers[0].mlp] * 2 and caplog.text.count("runs dense") == 1


def test_the_parts_can_be_called_and_the_mlps_own_hooks_stay(kernel_calls):
    stock, x = family_model("llama"), torch.randn(3, 32)
    stock.model.layers[0].mlp.register_forward_hook(lambda _, inputs, y: 2 * y)
    ours, theirs = (model.model.layers[0].mlp for model in (use_kernels(copy.deepcopy(stock), "cpu"), stock))
    assert_near(ours(x), theirs(x))
    assert_near(ours.down_proj(ours.up_proj(x)), theirs.down_proj(theirs.up_proj(x)))
    assert isinstance(ours, type(theirs)) and repr(ours) == repr(theirs) and len(kernel_calls) == 1


@pytest.mark.parametrize(("family", "fields"), [("t5", {"dropout_rate": 0.3}), ("opt", {"dropout": 0.3})])
def test_dropout_draws_what_the_stock_model_draws(family, fields, kernel_calls):
    losses = []
    for model in pair(family, **fields):
        torch.manual_seed(0)
        losses.append(model.train()(**padded_batch()).loss)
    assert_near(*losses)
    assert bool(kernel_calls) == (family == "opt")  # T5's is between the projections


def test_accelerates_device_hooks_leave_the_kernels_on(kernel_calls):
    stock, batch = family_model("llama"), padded_batch()
    for module in (ours := copy.deepcopy(stock)).modules():
        add_hook_to_module(module, AlignDevicesHook("cpu"))
    assert_near(use_kernels(ours, "cpu")(**batch).logits, stock(**batch).logits)
    assert len(kernel_calls) == 2


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_the_state_dict_is_contiguous_and_still_the_models_own(family):
    (stock, ours), batch = pair(family), padded_batch()
    states = [model.state_dict() for model in (stock, ours)]
    writes = [
        lambda weight: weight.mul_(0.9),
        lambda weight: weight.data.add_(0.01),
        lambda weight: weight.view(-1)[::3].zero_(),
        lambda weight: weight.__setitem__(0, 0.1),
        lambda weight: torch._foreach_mul_([weight], 1.1),
    ]
    for write in writes:
        for model, state in zip((stock, ours), states, strict=True):
            for key in state:
                write(state[key]) if ".mlp." in key else None
            model(**batch).loss.backward()
            torch.optim.SGD(model.parameters(), lr=0.01).step()  # which the dict, kept from before, must see
        assert_near(ours(**batch).logits, stock(**batch).logits)
    kept = {key: weight for key, weight in states[1].items() if ".mlp." in key}
    torch.save(kept, file := io.BytesIO())
    for stored in (load(save(kept)), torch.load(io.BytesIO(file.getvalue())), copy.deepcopy(kept)):
        for key, weight in stored.items():
            assert type(weight) is torch.Tensor and weight.equal(ours.get_parameter(key))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_made_in_training_is_a_model_of_its_own(duplicate, kernel_calls):
    ours, batch = pair(l1=L1)[1].train(), padded_batch()
    loss = ours(**batch).loss
    other = duplicate(ours)
    for weight in ours.parameters():
        weight.data.zero_()
    assert other(**batch).loss == loss and len(kernel_calls) == 4


@pytest.mark.slow
@pytest.mark.parametrize("family", ["llama", "opt", "t5"])
def test_it_compiles_without_a_graph_break(family):
    (stock, ours), batch, graphs = pair(family), padded_batch(), []
    del batch["attention_mask"]
    output = torch.compile(ours, fullgraph=True, backend=lambda graph, _: graphs.append(graph.code) or graph)(**batch)
    assert_near(output.logits, stock(**batch).logits)
    assert "mlp_train" in graphs[0] and len(layer_stats(ours)) == (4 if family == "t5" else 2)


def test_statistics_need_a_forward_pass():
    with pytest.raises(KernelError, match="no swapped MLP has run"):
        layer_stats(pair()[1])


@pytest.mark.parametrize("family", ["llama relu2", "arcee"])
def test_int8_follows_squared_relu_and_hooks_and_refuses_floats(tmp_path, family):
    stock, ids = family_model(family), padded_batch()["input_ids"][:1, :3]
    stock.save_pretrained(tmp_path)
    ours = sparse_llm.load(tmp_path, "cpu", weights="int8")

    def error():
        options = {"min_new_tokens": 4, "max_new_tokens": 4, "output_logits": True, "return_dict_in_generate": True}
        output = ours.generate(ids, **options)
        expected = stock(output.sequences[:, :-1]).logits[0, 2:]
        return (torch.cat(output.logits) - expected).norm() / expected.norm()

    assert error() < 0.04
    with pytest.raises(sparse_llm.SparseLlmError, match="overwritten with floats"):
        ours.load_state_dict(stock.state_dict(), strict=False)
    for model in (stock, ours):
        CHANGES["pre-hook"](model.model.layers[0].mlp)
    assert error() < 0.04
