"""Models on quantised weights, against stock transformers on the same rounded weights."""

import copy
import json

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM, DynamicCache

from sparse_llm import load, use_kernels
from sparse_llm.cli.main import main
from sparse_llm.compat import cache_keyword
from sparse_llm.model.config import ModelError
from sparse_llm.ops import KernelError
from sparse_llm.ops.quantized import look_up
from sparse_llm.swap.quantized import decoding
from sparse_llm.swap.quantized.quantized_modules import NeuronRows
from sparse_llm.swap.sparse_mlp import sparse_mlps
from tests.models import copy_of, last_words, random_tokens, stock_model, trained_run

CACHE = cache_keyword()
LLAMA3 = {"rope_type": "llama3", "rope_theta": 1e4, "factor": 4.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
VARIANTS = {
    "llama": {},
    "tied": {"tie_word_embeddings": True, "num_key_value_heads": 4},
    "non-gated": {"gated": False},
    "shared gate": {"group": 6, "sparse": False},
    "shared silu gate": {"group": 6, "hidden_act": "silu"},
    "qwen2": {"kind": "qwen2"},
    "qwen3": {"kind": "qwen3", "head_dim": 24},
    "window": {"kind": "mistral", "sliding_window": 6},
    "scaled": {"rope_parameters": LLAMA3 | {"original_max_position_embeddings": 16}},
    "biases": {"attention_bias": True, "mlp_bias": True},
    "silu": {"hidden_act": "silu"},
}


both_kinds = pytest.mark.parametrize("kind", ["int8", "int4"])


@torch.no_grad()
def twins(folder, kind, /, **fields):
    """A stock model that holds the quantised one's rounded weights, and the quantised one."""
    stock = stock_model(**fields)
    for weight in stock.parameters():
        weight += 0.1 * torch.randn_like(weight) * (weight.ndim == 1)
    stock.save_pretrained(folder)
    model = load(folder, weights=kind)
    for name, weight in stock.named_parameters():
        if weight.ndim == 2:
            part = model.get_submodule(name.removesuffix(".weight"))
            if isinstance(part, NeuronRows):
                rounded = (part.weight * part.scales[:, None]).transpose(0, int("down" in name))
            else:
                rounded = look_up(torch.arange(len(weight)) // getattr(part, "group", 1), part.matrix())
            assert (rounded - weight).abs().max() < 2.5 * weight.abs().max() / {"int8": 128, "int4": 8}[kind]
            weight.copy_(rounded)
    return stock, model


def assert_close(actual, expected, decoded=None):
    """Tokens are rounded to int16. Decoding rounds the cached values to int8, and with int4 weights the tokens too."""
    tolerance = {None: 1e-3, "int8": 1e-2, "int4": 4e-2}[decoded]
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * float(expected.abs().max()))


@both_kinds
@pytest.mark.parametrize("fields", VARIANTS.values(), ids=VARIANTS)
@torch.no_grad()
def test_batches_and_decoding_give_the_stock_logits(tmp_path, kind, fields):
    (stock, model), tokens = twins(tmp_path, kind, **fields), random_tokens(3, 20)
    assert {weight.dtype for weight in model.parameters() if weight.ndim == 2} == {torch.int8}
    assert (model.lm_head.weight is model.model.embed_tokens.weight) == stock.config.tie_word_embeddings
    assert_close(model(tokens).logits, stock(tokens).logits)
    assert_close(model(long := random_tokens(1, 300)).logits, stock(long).logits)
    options = {"max_new_tokens": 290 if kind == "int8" else 20, "output_logits": True, "return_dict_in_generate": True}
    written = model.generate(tokens[:1, :5], pad_token_id=0, attention_mask=torch.ones(1, 5), do_sample=True, **options)
    assert_close(torch.cat(written.logits), stock(written.sequences).logits[0, 4:-1], kind)


@both_kinds
def test_decoding_goes_on_after_its_cache_is_copied_cut_edited_or_added_to(tmp_path, kind):
    (stock, model), tokens = twins(tmp_path, kind), random_tokens(1, 16)
    expected = stock(tokens).logits.detach()

    def feed(cache, start, end):
        logits = model(tokens[:, start:end], **{CACHE: cache}).logits.detach()
        assert_close(logits, expected[:, start:end], kind)

    cache = model(tokens[:, :4])[CACHE]
    feed(cache, 4, 5)
    model(tokens[:, :1], **{CACHE: copy.deepcopy(cache)})
    for start, end in ((5, 6), (6, 9), (9, 10)):
        feed(cache, start, end)
    cache.crop(-3)
    feed(cache, 7, 8)
    cache.layers[0].values.zero_()
    with pytest.raises(AssertionError):
        feed(cache, 8, 9)
    cache.reset()
    if length := cache.get_seq_length():  # transformers 5.17 only zeroes it
        cache.crop(-length)
    for start in range(3):
        feed(cache, start, start + 1)
    assert_close(copy.deepcopy(model)(tokens).logits.detach(), expected)


@torch.no_grad()
def test_generating_takes_the_fused_kernel_or_says_why_not(tmp_path, monkeypatch, caplog):
    _, model = twins(tmp_path, "int8")
    calls, call = [], decoding.FusedDecoderLayer.__call__
    monkeypatch.setattr(decoding.FusedDecoderLayer, "__call__", lambda *given: calls.append(1) or call(*given))
    for rows in (1, 2):
        tokens = random_tokens(rows, 5)
        model.generate(tokens, attention_mask=torch.ones_like(tokens), min_new_tokens=4, max_new_tokens=4)
        assert len(calls) == 3 * 2  # all of them for the single row
        assert caplog.text.count("without the fused kernel, since the batch has more than one") == rows - 1


def test_generating_keeps_the_cache_packed_and_returns_hidden_states(tmp_path, monkeypatch):
    (stock, model), tokens = twins(tmp_path, "int4"), random_tokens(1, 5)
    monkeypatch.setattr(decoding, "unpack_cache", None)
    options = {"min_new_tokens": 9, "max_new_tokens": 9, "return_dict_in_generate": True, "output_hidden_states": True}
    written = model.generate(tokens, pad_token_id=0, attention_mask=torch.ones_like(tokens), **options)
    held = [(layer.length, layer.packed.keys.nbytes / layer.packed.values.numel()) for layer in written[CACHE].layers]
    assert held == [(13, 2)] * 2
    expected = stock(written.sequences[:, :-1], output_hidden_states=True).hidden_states
    assert_close(torch.cat(written.hidden_states[-1]), torch.cat(expected)[:, -1:], "int4")


@pytest.mark.parametrize("change", ["none", "hook", "mask", "early exit", "hidden states", "window"])
@torch.no_grad()
def test_a_step_as_generate_passes_it_is_the_stock_models(tmp_path, change):
    models, tokens, outputs = twins(tmp_path, "int8", **VARIANTS.get(change, {})), random_tokens(1, 10), []
    for model in models:
        cache = DynamicCache()
        model(tokens[:, :5], **{CACHE: cache})
        if change == "hook":
            model.model.layers[0].register_forward_hook(lambda layer, inputs, x: -x)
        model.config.num_hidden_layers -= change == "early exit"
        model.config.output_hidden_states = change == "hidden states"
        for at in range(5, 10):
            mask = torch.arange(at + 1)[None] > 2 if change == "mask" else None
            step = {"position_ids": torch.tensor([[at]]), "attention_mask": mask, CACHE: cache, "use_cache": True}
            output = model(tokens[:, at : at + 1], **step)
        outputs.append(output)
    assert_close(outputs[1].logits, outputs[0].logits, "int8")
    assert len(outputs[1].hidden_states or ()) == len(outputs[0].hidden_states or ())


def test_padded_batches_and_beams_write_what_stock_writes(tmp_path):
    (stock, model), tokens, mask = twins(tmp_path, "int8"), random_tokens(2, 6), torch.ones(2, 6, dtype=torch.long)
    mask[0, :2] = 0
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


@both_kinds
def test_training_a_gpu_and_other_types_are_refused(tmp_path, kind):
    stock_model().save_pretrained(tmp_path / "model")
    for options, words in (
        ({"device": "cuda"}, "only on a CPU"),
        ({"backend": "cuda"}, "only on a CPU"),
        ({"dtype": torch.bfloat16}, "fp32"),
        ({"weights": "int2"}, "use int8 or int4"),
    ):
        with pytest.raises(ModelError, match=words):
            load(tmp_path / "model", **{"weights": kind} | options)
    model, tokens = load(tmp_path / "model", weights=kind), random_tokens(1, 8)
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
        load(tmp_path / "gpt2", weights=kind)


@pytest.mark.slow
@both_kinds
def test_the_commands(tmp_path_factory, tmp_path, capsys, kind):
    run = copy_of(trained_run(tmp_path_factory), tmp_path)
    for extra in ([], [f"weights={kind}"]):
        main(["evaluate", f"checkpoint={run}", "eval.tasks=[heldout]", "dtype=fp32", *extra])
    plain, ours = (json.loads((run / name).read_text()) for name in ("eval.json", f"eval-{kind}.json"))
    assert ours["settings"] == plain["settings"] | {"weights": kind, "backend": "cpu"}
    assert ours["nonzeros"] == pytest.approx(plain["nonzeros"], rel={"int8": 0.01, "int4": 0.05}[kind])
    assert ours["mean_acc"] == pytest.approx(plain["mean_acc"], abs=0.05)
    capsys.readouterr()
    for source in (run, run / "checkpoints" / "step-20"):
        main(["generate", str(source), "the", "--weights", kind, "--temperature", "0", "--max-new-tokens", "5"])
    first, second = capsys.readouterr().out.splitlines()
    assert first == second != "the"
    assert "only on a CPU" in last_words(capsys, "generate", str(run), "--weights", kind, "--device", "cuda")
    assert "only on a CPU" in last_words(capsys, "evaluate", f"checkpoint={run}", f"weights={kind}", "device=cuda")
