"""Models on int8 weights, against stock transformers on weights that 8 bits hold exactly."""

import copy
import json

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from sparse_llm import load, use_kernels
from sparse_llm.cli.main import main
from sparse_llm.model.config import ModelError
from sparse_llm.model.sparse_mlp import sparse_mlps
from sparse_llm.ops import KernelError
from tests.models import copy_of, last_words, random_tokens, stock_model, trained_run

LLAMA3 = {"rope_type": "llama3", "rope_theta": 1e4, "factor": 4.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
VARIANTS = {
    "llama": {},
    "tied": {"tie_word_embeddings": True, "num_key_value_heads": 4},
    "non-gated": {"gated": False},
    "qwen2": {"kind": "qwen2"},
    "qwen3": {"kind": "qwen3", "head_dim": 24},
    "window": {"kind": "mistral", "sliding_window": 6},
    "scaled": {"rope_parameters": LLAMA3 | {"original_max_position_embeddings": 16}},
    "biases": {"attention_bias": True, "mlp_bias": True},
    "silu": {"hidden_act": "silu"},
}


@torch.no_grad()
def saved_on_the_grid(folder, **fields):
    stock = stock_model(**fields)
    by_neuron = stock.config.hidden_act == "relu" and not fields.get("mlp_bias")
    for name, weight in stock.named_parameters():
        if weight.ndim == 1:
            weight += 0.1 * torch.randn_like(weight)
        else:
            step = weight.abs().amax(0 if by_neuron and "down" in name else 1, keepdim=True).clamp(min=1e-9) / 127
            weight.copy_((weight / step).round() * step)
    stock.save_pretrained(folder)
    return stock


def assert_close(actual, expected):
    """Tokens are rounded to int16."""
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-3 * float(expected.abs().max()))


@pytest.mark.parametrize("fields", VARIANTS.values(), ids=VARIANTS)
@torch.no_grad()
def test_batches_and_decoding_give_the_stock_logits(tmp_path, fields):
    stock, tokens = saved_on_the_grid(tmp_path, **fields), random_tokens(3, 20)
    model = load(tmp_path, weights="int8")
    assert {weight.dtype for weight in model.parameters() if weight.ndim == 2} == {torch.int8}
    assert (model.lm_head.weight is model.model.embed_tokens.weight) == stock.config.tie_word_embeddings
    assert_close(model(tokens).logits, stock(tokens).logits)
    assert_close(model(long := random_tokens(1, 300)).logits, stock(long).logits)
    options = {"max_new_tokens": 270, "do_sample": True, "output_logits": True, "return_dict_in_generate": True}
    written = model.generate(tokens[:1, :5], pad_token_id=0, attention_mask=torch.ones(1, 5), **options)
    assert_close(torch.cat(written.logits), stock(written.sequences).logits[0, 4:-1])


def test_decoding_goes_on_after_its_cache_is_copied_cut_or_added_to(tmp_path):
    stock, tokens = saved_on_the_grid(tmp_path), random_tokens(1, 16)
    model, expected = load(tmp_path, weights="int8"), stock(tokens).logits.detach()

    def feed(cache, start, end):
        assert_close(model(tokens[:, start:end], past_key_values=cache).logits.detach(), expected[:, start:end])

    cache = model(tokens[:, :4]).past_key_values
    feed(cache, 4, 5)
    assert not cache.layers[0].keys.is_contiguous()  # it has room, so the short way was taken
    other = copy.deepcopy(cache)
    model(tokens[:, :1], past_key_values=other)
    for start, end in ((5, 6), (6, 9), (9, 10)):
        feed(cache, start, end)
    cache.crop(-3)
    feed(cache, 7, 8)
    assert_close(copy.deepcopy(model)(tokens).logits.detach(), expected)


def test_padded_batches_and_beams_write_what_stock_writes(tmp_path):
    stock, tokens, mask = saved_on_the_grid(tmp_path), random_tokens(2, 6), torch.ones(2, 6, dtype=torch.long)
    model, mask[0, :2] = load(tmp_path, weights="int8"), 0
    for rows, beams in ((2, 1), (1, 1), (1, 3)):
        options = {"attention_mask": mask[:rows], "num_beams": beams, "max_new_tokens": 6, "pad_token_id": 0}
        assert model.generate(tokens[:rows], **options).equal(stock.generate(tokens[:rows], **options))


def test_the_backend_chooses_between_sparse_and_dense(tmp_path, caplog):
    stock_model().save_pretrained(tmp_path / "relu")
    assert len(sparse_mlps(load(tmp_path / "relu", "cpu", weights="int8"))) == 2
    assert not sparse_mlps(load(tmp_path / "relu", "dense", weights="int8"))
    stock_model(hidden_act="silu").save_pretrained(tmp_path / "silu")
    assert not sparse_mlps(load(tmp_path / "silu", weights="int8")) and "It runs dense" in caplog.text
    with pytest.raises(KernelError, match="ReLU"):
        load(tmp_path / "silu", "cpu", weights="int8")


def test_training_a_gpu_and_other_types_are_refused(tmp_path):
    stock_model().save_pretrained(tmp_path / "model")
    for options, words in (
        ({"device": "cuda"}, "only on a CPU"),
        ({"backend": "cuda"}, "only on a CPU"),
        ({"dtype": torch.bfloat16}, "fp32"),
        ({"weights": "int4"}, "use int8"),
    ):
        with pytest.raises(ModelError, match=words):
            load(tmp_path / "model", **{"weights": "int8"} | options)
    model, tokens = load(tmp_path / "model", weights="int8"), random_tokens(1, 8)
    before = model(tokens).logits
    for misuse in (
        model.train,
        model.bfloat16,
        lambda: model(tokens, labels=tokens).loss.backward(),
        lambda: model.to("meta"),
        lambda: model.save_pretrained(tmp_path / "saved"),
    ):
        with pytest.raises(ModelError, match="for inference on a CPU"):
            misuse()
    with pytest.raises(KernelError):
        use_kernels(model)
    assert model.to("cpu").eval()(tokens).logits.equal(before)
    gpt2 = AutoConfig.for_model("gpt2", n_layer=1, n_embd=8, n_head=1, vocab_size=10, bos_token_id=0, eos_token_id=0)
    AutoModelForCausalLM.from_config(gpt2).save_pretrained(tmp_path / "gpt2")
    with pytest.raises(ModelError, match="not for 'gpt2'"):
        load(tmp_path / "gpt2", weights="int8")


@pytest.mark.slow
def test_the_commands(tmp_path_factory, tmp_path, capsys):
    run = copy_of(trained_run(tmp_path_factory), tmp_path)
    for extra in ([], ["weights=int8"]):
        main(["evaluate", f"checkpoint={run}", "eval.tasks=[heldout]", "dtype=fp32", *extra])
    plain, int8 = (json.loads((run / name).read_text()) for name in ("eval.json", "eval-int8.json"))
    assert int8["settings"] == plain["settings"] | {"weights": "int8", "backend": "cpu"}
    assert int8["nonzeros"] == pytest.approx(plain["nonzeros"], rel=0.01)
    assert int8["mean_acc"] == pytest.approx(plain["mean_acc"], abs=0.05)
    capsys.readouterr()
    for source in (run, run / "checkpoints" / "step-20"):
        main(["generate", str(source), "the", "--weights", "int8", "--temperature", "0", "--max-new-tokens", "5"])
    first, second = capsys.readouterr().out.splitlines()
    assert first == second != "the"
    assert "only on a CPU" in last_words(capsys, "generate", str(run), "--weights", "int8", "--device", "cuda")
    assert "only on a CPU" in last_words(capsys, "evaluate", f"checkpoint={run}", "weights=int8", "device=cuda")
