"""`load` on runs, stock models and the paper's namings, and on what it must refuse."""

import json
import shutil

import pytest
import torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM

import sparse_llm
from sparse_llm.loading import load_tokenizer
from sparse_llm.model.config import ModelError
from sparse_llm.ops import KernelError
from sparse_llm.storage import pretrained
from sparse_llm.swap.sparse_mlp import sparse_mlps
from tests.models import (
    assert_near,
    copy_of,
    edit_config,
    edit_weights,
    random_tokens,
    stock_model,
    trained_run,
)

TOKENS = random_tokens(2, 13)


def load(path, backend="cpu"):
    return sparse_llm.load(path, backend, device="cpu", dtype=torch.float32)


@pytest.fixture
def saved(tmp_path):
    stock_model().save_pretrained(tmp_path / "model")
    return tmp_path / "model"


def save_as_the_paper(model, naming, folder):
    gated = model.config.model_type == "llama"
    weights = {key: weight for key, weight in model.state_dict().items() if ".mlp." not in key}
    del weights["lm_head.weight"]
    for index, layer in enumerate(model.model.layers):
        up, down = layer.mlp.up_proj.weight, layer.mlp.down_proj.weight  # [N, K] and [K, N]
        gate = layer.mlp.gate_proj.weight if gated else up
        mlp = {
            "linear": {"gate_proj.weight": gate, "up_proj.weight": up, "down_proj.weight": down},
            "linear, from their kernels": {"gate_proj.weight": gate, "up_proj.weight": up, "down_proj.weight": down.T},
            "lower": {"gate_weight": gate.T, "up_weight": up if gated else up.T, "down_weight": down.T},
            "upper": {"GATE": gate, "UP": up, "DOWN": down.T},
        }[naming]
        for name, weight in list(mlp.items())[0 if gated else 1 :]:
            weights[f"model.layers.{index}.mlp.{name}"] = weight.detach().contiguous()
    save_file(weights, folder / "model.safetensors")
    # As transformers 4 wrote it. rms_norm_eps is left to Llama's default, which is not Arcee's.
    shape = ("vocab_size", "hidden_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads")
    config = {
        **{key: getattr(model.config, key) for key in shape},
        **{"model_type": "llama_sparse_relu", "architectures": ["SparseLlamaForCausalLM"], "hidden_act": "silu"},
        **{"rope_theta": 100_000, "rope_scaling": None, "tie_word_embeddings": True, "torch_dtype": "bfloat16"},
        **{"intermediate_size": 64, "sparsity_new_intermediate_size": model.config.intermediate_size},
        **{"sparsity_gated_mlp": gated, "auto_map": {"AutoConfig": "theirs.Config"}},
    }
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "theirs.py").write_text("raise SystemExit('a model folder ran code')")


def paper_model(gated=True, **fields):
    rope = {"rope_type": "default", "rope_theta": 100_000.0}
    return stock_model(gated, tie_word_embeddings=True, rms_norm_eps=1e-6, rope_parameters=rope, **fields)


@pytest.mark.parametrize("gated", [True, False])
@pytest.mark.parametrize("naming", ["linear", "linear, from their kernels", "lower", "upper"])
def test_the_papers_namings_give_the_relu_models_logits(gated, naming, tmp_path):
    model = paper_model(gated)
    save_as_the_paper(model, naming, tmp_path)
    for backend in ("dense", "cpu"):
        loaded = load(tmp_path, backend)
        assert len(sparse_mlps(loaded)) == 2
        assert_near(loaded(TOKENS).logits, model(TOKENS).logits)
    loaded.save_pretrained(tmp_path / "stock")
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "stock")(TOKENS).logits.equal(model(TOKENS).logits)


def test_a_square_down_weight_is_not_guessed(tmp_path):
    model = paper_model(intermediate_size=40)
    save_as_the_paper(model, "lower", tmp_path)
    assert_near(load(tmp_path)(TOKENS).logits, model(TOKENS).logits)
    save_as_the_paper(model, "linear", tmp_path)
    with pytest.raises(ModelError, match="either way round"):
        load(tmp_path)


@pytest.mark.slow
def test_the_papers_tokenizer_is_its_own_or_named_aloud(tmp_path, tmp_path_factory, monkeypatch, caplog):
    tokenizer = trained_run(tmp_path_factory) / "tokenizer"
    expected = load_tokenizer(tokenizer).encode("abc def")
    save_as_the_paper(paper_model(), "upper", tmp_path)
    monkeypatch.setattr(pretrained, "download", lambda name, weights: tokenizer)
    assert load_tokenizer(tmp_path).encode("abc def") == expected
    assert "SmolLM2" in caplog.text
    monkeypatch.delattr(pretrained, "download")
    shutil.copytree(tokenizer, tmp_path, dirs_exist_ok=True)
    assert load_tokenizer(tmp_path).encode("abc def") == expected


@pytest.mark.slow
@pytest.mark.parametrize("overrides", [(), ("model.gated=false", "model.tie_embeddings=false")])
def test_a_run_its_export_and_its_checkpoint_are_one_model(overrides, tmp_path, tmp_path_factory):
    run = copy_of(trained_run(tmp_path_factory, *overrides), tmp_path)
    stock = AutoModelForCausalLM.from_pretrained(run / "model")
    ids = load_tokenizer(run).encode("abc def")
    for path in (run, run / "model", run / "checkpoints" / "step-20"):
        model = load(path)
        assert type(model) is type(stock) and not model.training
        assert model.config.max_position_embeddings == 32
        assert model.generation_config.eos_token_id == stock.generation_config.eos_token_id
        assert_near(model(TOKENS).logits, stock(TOKENS).logits)
        assert load_tokenizer(path).encode("abc def") == ids

    shutil.rmtree(run / "model")  # unfinished, so the newest checkpoint counts
    assert_near(load(run)(TOKENS).logits, stock(TOKENS).logits)
    assert not torch.allclose(load(run / "checkpoints" / "step-10")(TOKENS).logits, stock(TOKENS).logits, atol=1e-3)
    next((run / "checkpoints" / "step-20").glob("*.distcp")).write_bytes(b"")
    with pytest.raises(ModelError, match="damaged"):
        load(run)
    alone = (run / "checkpoints" / "step-15").rename(tmp_path / "step-15")
    assert load(alone).config.eos_token_id == stock.config.eos_token_id
    with pytest.raises(ModelError, match="outside its run"):
        load_tokenizer(alone)
    shutil.rmtree(run / "checkpoints")
    with pytest.raises(ModelError, match="no weights yet"):
        load(run)


def test_shards_and_the_generation_config_are_read(tmp_path):
    model = stock_model()
    model.generation_config.eos_token_id = [3, 4]
    model.save_pretrained(tmp_path, max_shard_size="100KB")
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    loaded = load(tmp_path)
    assert_near(loaded(TOKENS).logits, model(TOKENS).logits)
    assert loaded.generation_config.eos_token_id == [3, 4]


def test_bf16_leaves_ropes_frequencies_whole(saved):
    model = sparse_llm.load(saved, "dense", device="cpu", dtype=torch.bfloat16)
    assert {weight.dtype for weight in model.parameters()} == {torch.bfloat16}
    assert model.model.rotary_emb.inv_freq.equal(stock_model().model.rotary_emb.inv_freq)


def test_a_model_that_cannot_be_sparse_loads_dense_unless_kernels_are_named(tmp_path, caplog):
    model = stock_model(hidden_act="silu")
    model.save_pretrained(tmp_path)
    assert load(tmp_path, "auto")(TOKENS).logits.equal(model(TOKENS).logits)
    assert "activation is SiLU" in caplog.text
    for backend, reason in (("cpu", "activation is SiLU"), ("dens", "no backend 'dens'")):
        with pytest.raises(KernelError, match=reason):
            load(tmp_path, backend)


def test_a_config_cannot_name_code_to_fetch(saved):
    edit_config(saved, attn_implementation="nobody/kernel", _attn_implementation_internal="nobody/kernel")
    assert pretrained._read_fields(saved).keys().isdisjoint({"attn_implementation", "_attn_implementation_internal"})
    assert load(saved).config._attn_implementation == "sdpa"


def _pickle_only(folder):
    (folder / "model.safetensors").unlink()
    torch.save(stock_model().state_dict(), folder / "pytorch_model.bin")


def _index_of_a_pickle(folder):
    _pickle_only(folder)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": {"a": "pytorch_model.bin"}}))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda f: edit_weights(f, lambda w: w.pop("model.layers.1.mlp.up_proj.weight")), "lacks .*1.mlp.up_proj"),
        (lambda f: edit_weights(f, lambda w: w.pop("lm_head.weight")), "lacks the weight lm_head"),
        (lambda f: edit_config(f, num_hidden_layers=1), "has no place"),
        (lambda f: edit_config(f, intermediate_size=200), r"implies \[40, 200\]"),
        (lambda f: edit_config(f, model_type="theirs", auto_map={"AutoConfig": "a.B"}), "own code is never run"),
        (lambda f: edit_config(f, quantization_config={"bits": 4}), "quantised"),
        (lambda f: (f / "config.json").write_text("[1"), "Cannot read"),
        (lambda f: (f / "config.json").unlink(), "no config.json"),
        (lambda f: (f / "model.safetensors").write_bytes(b"cut"), "whole safetensors"),
        (_pickle_only, "pickles are never loaded"),
        (_index_of_a_pickle, "pickles are never loaded"),
        (shutil.rmtree, "does not exist"),
    ],
)
def test_refuses_in_one_line(saved, spoil, reason):
    spoil(saved)
    with pytest.raises(ModelError, match=reason) as refusal:
        load(saved)
    assert "\n" not in str(refusal.value)


def test_refuses_a_missing_tokenizer_or_device(saved):
    with pytest.raises(ModelError, match="has no tokenizer"):
        load_tokenizer(saved)
    for device in ("gpu", "cuda:99"):
        with pytest.raises(ModelError, match="There is no"):
            sparse_llm.load(saved, device=device)
