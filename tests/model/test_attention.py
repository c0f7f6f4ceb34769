"""Varlen attention runs only on a GPU, so its call is checked against a plain implementation of its contract."""

import itertools

import pytest
import torch
import torch.nn.functional as F

from sparse_llm.model import attention
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.initial import initial_weights
from sparse_llm.model.transformer import Transformer


def plain_varlen(q, k, v, q_offsets, k_offsets, longest_q, longest_k, *, window_size, enable_gqa=True):
    """As torch documents it: [tokens, heads, width], and a window of (-1, 0) is causal."""
    assert q_offsets.dtype == torch.int32 and q_offsets.equal(k_offsets) and window_size == (-1, 0)
    assert q_offsets[0] == 0 and q_offsets[-1] == len(q) and q_offsets.diff().min() > 0
    assert q_offsets.diff().max() <= longest_q == longest_k
    documents = ([t[start:end].transpose(0, 1) for t in (q, k, v)] for start, end in itertools.pairwise(q_offsets))
    outputs = [F.scaled_dot_product_attention(*each, is_causal=True, enable_gqa=enable_gqa) for each in documents]
    return torch.cat(outputs, dim=1).transpose(0, 1)


@pytest.mark.parametrize(("seed", "vocab_size"), list(enumerate([1, 2, 5, 5, 1000])))
def test_the_offsets_give_what_the_dense_mask_gives(monkeypatch, seed, vocab_size):
    monkeypatch.setattr(attention, "varlen_attn", plain_varlen)
    model = Transformer(ModelConfig(1, 32, 4, kv_heads=2, vocab_size=vocab_size + 1, init_std=0.3))
    model.load_state_dict(dict(initial_weights(model.config, seed)))
    tokens = torch.randint(vocab_size, (3, 11), generator=torch.Generator().manual_seed(seed))
    offsets = attention.document_offsets(tokens, eos_id=0)
    torch.testing.assert_close(model(tokens, eos_id=0, documents=offsets)[0], model(tokens, eos_id=0)[0])
