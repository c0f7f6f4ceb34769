import random
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from sparse_llm.model.config import ModelConfig
from sparse_llm.model.cross_entropy import chunked_cross_entropy, softmax_loss
from sparse_llm.model.initial import initial_weights
from sparse_llm.model.transformer import Transformer

CONFIG = ModelConfig(layers=2, hidden_size=32, heads=4, kv_heads=2, intermediate_size=48, vocab_size=50, init_std=0.2)


def build(config=CONFIG, seed=0):
    model = Transformer(config)
    model.load_state_dict(dict(initial_weights(model.config, seed)))
    return model


def random_tokens(*shape, seed=0):
    return torch.randint(1, 50, shape, generator=torch.Generator().manual_seed(seed))


def relative_error(actual, expected):
    return float((actual.detach().double() - expected.detach()).norm() / expected.detach().norm())


@pytest.mark.parametrize("seed", range(8))
def test_the_parameter_formula_counts_the_real_model(seed):
    rng = random.Random(seed)
    config = ModelConfig(
        layers=rng.randint(1, 3),
        hidden_size=rng.choice([24, 48]),
        heads=6,
        kv_heads=rng.choice([None, 1, 2, 3]),
        intermediate_size=rng.choice([None, 17]),
        vocab_size=rng.randint(5, 99),
        gated=rng.random() < 0.5,
        tie_embeddings=rng.random() < 0.5,
    )
    assert sum(parameter.numel() for parameter in Transformer(config).parameters()) == config.parameters


def test_initial_weights_follow_the_seed_and_the_stated_spread():
    first, again, other = (build(seed=seed).state_dict() for seed in (0, 0, 1))
    torch.testing.assert_close(first, again, rtol=0, atol=0)
    assert not torch.equal(first["embedding"], other["embedding"])
    assert not torch.equal(first["blocks.0.mlp.up"], first["blocks.1.mlp.up"])
    assert float(first["embedding"].std()) == pytest.approx(0.2, rel=0.1)
    assert (first["norm.weight"] == 1).all()


def test_a_model_made_on_the_meta_device_is_the_same_and_stays_tied():
    with torch.device("meta"):
        model = Transformer(CONFIG)
    model.to_empty(device="cpu").load_state_dict(dict(initial_weights(model.config, 0)))
    tokens = random_tokens(2, 9)
    assert torch.equal(model(tokens)[0], build()(tokens)[0])
    with torch.no_grad():
        model.embedding[0] = 0
    assert (model(tokens)[0][..., 0] == 0).all()


def test_a_cast_to_bf16_keeps_late_positions_apart():
    model, seen = build(replace(CONFIG, layers=1)).bfloat16(), []
    model.blocks[0].register_forward_pre_hook(lambda _, arguments: seen.append(arguments[1]))
    model(random_tokens(1, 300))
    angles = torch.arange(300.0).double()[:, None] * 10_000.0 ** (-torch.arange(4.0).double() / 4)
    torch.testing.assert_close(seen[0][0, :, 0].double(), angles.cos().tile(2), rtol=0, atol=1e-4)


def test_masked_documents_are_read_as_if_alone():
    model, eos = build(), torch.zeros(1, 1, dtype=torch.int64)
    parts = [torch.cat([random_tokens(1, 5, seed=1), eos], 1), eos, random_tokens(1, 7, seed=2)]
    alone = torch.cat([model(part)[0] for part in parts], 1)
    torch.testing.assert_close(model(torch.cat(parts, 1), eos_id=0)[0], alone)
    assert relative_error(model(torch.cat(parts, 1))[0], alone) > 0.1


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 2e-2)])
@pytest.mark.parametrize("tokens", [1, 256, 600])
@pytest.mark.parametrize("multiple", [1, 8], ids=["as it is", "padded as on a GPU"])
def test_chunked_cross_entropy_against_float64(monkeypatch, multiple, tokens, dtype, tolerance):
    monkeypatch.setattr("sparse_llm.model.cross_entropy._VOCABULARY_MULTIPLE", {"cpu": multiple})
    torch.manual_seed(tokens)
    hidden, weight = (torch.randn(rows, 8).to(dtype).requires_grad_() for rows in (tokens, 4099))
    targets = torch.randint(4099, (tokens,))
    loss = chunked_cross_entropy(hidden, weight, targets)
    exact_inputs = [tensor.detach().double().requires_grad_() for tensor in (hidden, weight)]
    exact = F.cross_entropy(F.linear(*exact_inputs), targets)
    assert loss.dtype == torch.float32
    results = (loss, *torch.autograd.grad(3 * loss, (hidden, weight)))
    for actual, expected in zip(results, (exact, *torch.autograd.grad(3 * exact, exact_inputs)), strict=True):
        assert relative_error(actual, expected) < tolerance


def test_the_chunks_are_even():
    """At the paper's sizes on a GPU, chunks of the largest size would be 2730, 2730, 2730 and 2 tokens."""
    sizes = []

    def softmax(logits, *arguments):
        sizes.append(len(logits))
        return softmax_loss(logits, *arguments)

    chunked_cross_entropy(torch.zeros(2050, 8), torch.zeros(4096, 8), torch.zeros(2050, dtype=torch.int64), softmax)
    assert sizes == [684, 684, 682]


def test_the_full_logits_never_exist():
    class Largest(TorchDispatchMode):
        elements = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.elements = max(self.elements, result.numel())
            return result

    model, tokens = build(replace(CONFIG, layers=1, vocab_size=4096)), random_tokens(64, 32)
    with Largest() as largest:
        model(tokens, tokens)[0].backward()
    assert 0 < largest.elements <= tokens.numel() * 4096 / 8
