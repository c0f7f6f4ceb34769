"""A tiny stock model of each family that `use_kernels` takes, and its hidden activations by hooks."""

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM

VOCAB = 64
_LLAMA = {"hidden_size": 32, "intermediate_size": 300, "num_hidden_layers": 2, "num_attention_heads": 4}
_LLAMA |= {"num_key_value_heads": 2, "initializer_range": 0.1}
_T5 = {"d_model": 32, "d_ff": 300, "num_layers": 2, "num_heads": 4, "d_kv": 8, "dropout_rate": 0.0}
_T5 |= {"decoder_start_token_id": 0}
_OPT = {"hidden_size": 32, "word_embed_proj_dim": 32, "ffn_dim": 300, "num_hidden_layers": 2, "num_attention_heads": 4}
_GPT2 = {"n_embd": 32, "n_inner": 300, "n_layer": 2, "n_head": 4, "activation_function": "relu"}
FAMILIES = {
    "llama": ("llama", _LLAMA | {"hidden_act": "relu"}),
    "llama relu2": ("llama", _LLAMA | {"hidden_act": "relu2"}),
    "arcee": ("arcee", _LLAMA),
    "nemotron": ("nemotron", _LLAMA | {"mlp_bias": True}),
    "opt": ("opt", _OPT | {"dropout": 0.0, "init_std": 0.1}),
    "gpt2": ("gpt2", _GPT2 | {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0, "initializer_range": 0.1}),
    "t5": ("t5", _T5),
    "t5 gated": ("t5", _T5 | {"feed_forward_proj": "gated-relu"}),
}
DOWN_NAMES = ("mlp.down_proj", "fc2", "mlp.c_proj", "DenseReluDense.wo")


def family_model(family, **fields):
    kind, shape = FAMILIES[family]
    torch.manual_seed(0)
    tokens = {"vocab_size": VOCAB, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    config = AutoConfig.for_model(kind, **shape | tokens | fields)
    model = (AutoModelForSeq2SeqLM if kind == "t5" else AutoModelForCausalLM).from_config(config)
    for name, weight in model.named_parameters():
        if name.endswith("bias"):  # which start at zero
            weight.data.normal_(-0.1, 0.1)
    return model.eval()


def padded_batch(rows=4, seed=0):
    """Rows of different lengths, of which the first has no loss on its prompt."""
    generator = torch.Generator().manual_seed(seed)
    mask = torch.arange(9) < torch.randint(3, 10, (rows, 1), generator=generator)
    ids = torch.randint(2, VOCAB, (rows, 9), generator=generator) * mask
    labels = ids.where(mask, -100)
    labels[0, :2] = -100
    return {"input_ids": ids, "attention_mask": mask.long(), "labels": labels}


def hooked_hidden(model):
    """A list to which each forward pass adds the input of each down projection."""
    hidden = []
    for name, module in model.named_modules():
        if name.endswith(DOWN_NAMES):
            module.register_forward_pre_hook(lambda _, inputs: hidden.append(inputs[0]))
    return hidden


def loss_with_l1_by_hooks(model, batch, l1):
    """Each row's mean over its real tokens, weighted by its labels, times the trainer's factor of 64."""
    hidden, is_causal = hooked_hidden(model), not model.config.is_encoder_decoder
    loss, mask = model(**batch).loss, batch["attention_mask"]
    labels = (batch["labels"][:, int(is_causal) :] != -100).sum(1)
    by_row = torch.stack([(h.abs().sum(-1).view(mask.shape) * mask).sum(1) / mask.sum(1) for h in hidden]).mean(0)
    return loss + 64 * l1 * (by_row * labels).sum() / labels.sum()


def assert_same_gradients(actual, expected):
    """Relative to the largest, since some are zero but for rounding, such as those of a key's bias."""
    assert actual.keys() == expected.keys() and expected
    largest = max(gradient.norm() for gradient in expected.values())
    for name, gradient in expected.items():
        assert (actual[name] - gradient).norm() <= 1e-4 * max(gradient.norm(), 1e-2 * largest), name


def gradients_of(model):
    return {name: weight.grad.clone() for name, weight in model.named_parameters() if weight.grad is not None}
