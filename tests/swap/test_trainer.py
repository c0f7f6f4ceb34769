"""`use_kernels(l1=...)` under transformers' Trainer, against hooks on the stock model and one whole batch."""

import copy

import pytest
import torch
import transformers

from sparse_llm import layer_stats, use_kernels
from sparse_llm.ops import KernelError
from tests.swap.families import (
    assert_same_gradients,
    family_model,
    gradients_of,
    hooked_hidden,
    loss_with_l1_by_hooks,
    padded_batch,
)
from tests.training.runs import launch

L1, ROWS = 1e-3, 8
pytestmark = pytest.mark.slow
_NEW = hasattr(transformers.PreTrainedModel, "activation_checkpointing_enable")
RECOMPUTE = "activation_checkpointing" if _NEW else "gradient_checkpointing"


def trainers_gradients(model, folder, accumulation, ranks=1, batch=None, **options):
    batch, found = batch or padded_batch(ROWS), {}

    class Keep(transformers.TrainerCallback):
        def on_pre_optimizer_step(self, *_, **__):
            found.update(gradients_of(model))

    arguments = transformers.TrainingArguments(
        folder,
        max_steps=1,
        per_device_train_batch_size=ROWS // accumulation // ranks,
        gradient_accumulation_steps=accumulation,
        **{"max_grad_norm": 0, "use_cpu": True, "save_strategy": "no", "disable_tqdm": True, **options},
    )
    rows = [{key: values[row] for key, values in batch.items()} | {"unused": "text"} for row in range(ROWS)]
    transformers.Trainer(model, arguments, train_dataset=rows, callbacks=[Keep()]).train()
    return found


def gradients_by_hooks(family, batch=None):
    stock = family_model(family).train()
    loss_with_l1_by_hooks(stock, batch or padded_batch(ROWS), L1).backward()
    return gradients_of(stock)


@pytest.mark.parametrize(("accumulation", "recompute"), [(1, False), (4, False), (4, True)])
@pytest.mark.parametrize("family", ["llama", "arcee", "nemotron", "opt", "gpt2"])
def test_the_gradients_do_not_depend_on_accumulation(tmp_path, family, accumulation, recompute):
    ours = use_kernels(family_model(family), "cpu", l1=L1)
    found = trainers_gradients(ours, tmp_path, accumulation, activation_checkpointing=recompute)
    # For GPT-2 alone the Trainer also counts each row's first label, which scales the whole loss.
    is_label = padded_batch(ROWS)["labels"] != -100
    scale = is_label[:, 1:].sum() / is_label.sum() if family == "gpt2" else 1
    assert_same_gradients({name: value / scale for name, value in found.items()}, gradients_by_hooks(family))


@pytest.mark.parametrize("accumulation", [1, 4])
def test_t5s_l1_term_is_scaled_as_its_own_loss_is(tmp_path, accumulation):
    """T5 averages over each micro-batch's labels, so the rows are of one length. The stock model gives the scale."""
    ids = torch.randint(2, 64, (ROWS, 9), generator=torch.Generator().manual_seed(0))
    batch = {"input_ids": ids, "attention_mask": torch.ones_like(ids), "labels": ids}
    stock = [
        trainers_gradients(family_model("t5"), tmp_path, n, batch=batch)["shared.weight"] for n in (1, accumulation)
    ]
    scale = round(float(stock[1].norm() / stock[0].norm()))
    found = trainers_gradients(use_kernels(family_model("t5"), "cpu", l1=L1), tmp_path, accumulation, batch=batch)
    assert_same_gradients({name: value / scale for name, value in found.items()}, gradients_by_hooks("t5", batch))


def train_on_two_ranks(arguments):
    ours = use_kernels(family_model("llama"), "cpu", l1=L1)
    found = trainers_gradients(ours, arguments[1], 2, ranks=2, ddp_backend="gloo", **{RECOMPUTE: True})
    assert torch.distributed.get_world_size() == 2
    assert_same_gradients(found, gradients_by_hooks("llama"))


def test_ddp(tmp_path):
    launch(str(tmp_path), ranks=2, job=train_on_two_ranks, env={"LOCAL_WORLD_SIZE": "2"}).check()


def test_reentrant_checkpointing_is_refused_and_not_left_without_a_gradient(tmp_path):
    options = {RECOMPUTE: True, f"{RECOMPUTE}_kwargs": {"use_reentrant": True}}
    with pytest.raises(KernelError, match="use_reentrant"):
        trainers_gradients(use_kernels(family_model("llama"), l1=L1), tmp_path, 1, **options)
    assert trainers_gradients(use_kernels(family_model("llama")), tmp_path, 1, **options)


def test_a_loss_that_the_model_does_not_compute_gets_a_warning(tmp_path, caplog):
    trainers_gradients(use_kernels(family_model("llama"), l1=L1), tmp_path, 4, label_smoothing_factor=0.1)
    assert caplog.text.count("no loss to add the L1 term to") == 1


def test_layer_stats_give_a_penalty_of_ones_own_its_gradient():
    stock, ids = family_model("llama").train(), padded_batch()["input_ids"]
    ours, hidden = use_kernels(copy.deepcopy(stock), "cpu"), hooked_hidden(stock)
    (ours(ids, labels=ids).loss + layer_stats(ours)[1].l1).backward()
    (stock(ids, labels=ids).loss + hidden[1].abs().sum(-1).mean()).backward()
    assert_same_gradients(gradients_of(ours), gradients_of(stock))


def test_the_term_can_be_changed_and_removed_and_takes_any_calling_style():
    model, batch = family_model("llama").train(), padded_batch()
    plain = model(**batch).loss.item()
    terms = [use_kernels(model, l1=l1)(**batch).loss.item() - plain for l1 in (L1, 2 * L1, 0)]
    assert terms == pytest.approx([terms[0], 2 * terms[0], 0], abs=1e-5) and terms[0] > 0.1
    output = use_kernels(model, l1=L1)(*list(batch.values())[:2], labels=batch["labels"], return_dict=False)
    assert output[0].item() == pytest.approx(plain + terms[0])
    with pytest.raises(ValueError, match="l1=-1"):
        use_kernels(model, l1=-1)
