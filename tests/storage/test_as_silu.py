"""`export --as-silu`, judged by stock transformers, CTranslate2 and llama.cpp."""

import json

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.loading import load_tokenizer
from sparse_llm.model.config import ModelError
from sparse_llm.swap.sparse_mlp import sparse_mlps
from tests.models import last_words, trained_run
from tests.ops.targets import unavailable
from tests.storage.test_gguf import LLAMA3, exported, saved, their_logits
from tests.training.runs import documents, launch, weights

TEXT = documents(3)[0][:60].strip()
KINDS = [
    {},
    {"group": 16, "tie_word_embeddings": True},
    {"gated": False, "hidden_act": "relu2"},
    {"kind": "qwen2"},
    {"kind": "qwen3", "head_dim": 32},
    {"rope_parameters": LLAMA3 | {"original_max_position_embeddings": 32}},
]


def as_silu(source, out, *options):
    main(["export", str(source), str(out), "--as-silu", *options])
    return out


def logits(folder, ids, dtype=torch.float32):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=dtype)(torch.tensor([ids])).logits[0].detach().float()


def in_ctranslate2(folder, ids):
    try:
        import ctranslate2
    except ImportError:
        unavailable("needs ctranslate2, which is in the dev extra")
    converted = ctranslate2.converters.TransformersConverter(str(folder)).convert(f"{folder}-converted")
    return torch.from_numpy(np.array(ctranslate2.Generator(converted, intra_threads=1).forward_batch([ids])))[0]


@pytest.mark.slow
@pytest.mark.parametrize("fields", KINDS, ids=str)
def test_engines_compute_the_sources_logits_and_load_undoes_it(tmp_path, fields):
    stock, out = saved(tmp_path / "model", **fields), tmp_path / "silu"
    ids = load_tokenizer(tmp_path / "model").encode(TEXT)
    expected = stock(torch.tensor([ids])).logits[0].detach()
    assert json.loads((as_silu(tmp_path / "model", out) / "config.json").read_text())["hidden_act"] == "silu"
    torch.testing.assert_close(logits(out, ids), expected, rtol=0, atol=1e-3)
    torch.testing.assert_close(in_ctranslate2(out, ids), expected, rtol=0, atol=1e-3)
    used, last = their_logits(as_silu(tmp_path / "model", tmp_path / "silu.gguf"), TEXT)
    assert used == ids
    torch.testing.assert_close(last, expected[-1], rtol=0, atol=1e-3)
    loaded = sparse_llm.load(out, dtype=torch.float32)
    assert type(loaded) is type(stock) and len(list(sparse_mlps(loaded))) == 2
    torch.testing.assert_close(loaded.state_dict(), stock.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_in_q8_0_it_is_as_close_as_the_relu_file(tmp_path):
    stock = saved(tmp_path / "model")
    files = exported(tmp_path / "model", tmp_path / "relu.gguf", "int8"), tmp_path / "silu.gguf"
    as_silu(tmp_path / "model", files[1], "--dtype", "int8")
    errors = torch.zeros(2)
    for text in documents(4, seed=1):
        for index, (ids, last) in enumerate(their_logits(file, text) for file in files):
            errors[index] += (last - stock(torch.tensor([ids])).logits[0, -1].detach()).norm()
    assert 0 < errors[1] <= 1.5 * errors[0]


@pytest.mark.slow
def test_a_trained_run_is_served_with_its_own_ids_and_trains_on_as_itself(tmp_path_factory, tmp_path, capsys):
    run = trained_run(tmp_path_factory)
    out, ids = as_silu(run, tmp_path / "silu"), load_tokenizer(run).encode(TEXT)[:32]
    assert all(f"  {name}  " in printed for printed in [capsys.readouterr().out] for name in ("fp32", "bf16", "fp16"))
    tokenizer, expected = AutoTokenizer.from_pretrained(out), logits(run / "model", ids)
    assert tokenizer.encode(TEXT)[:32] == ids and tokenizer.get_vocab() == load_tokenizer(run).get_vocab()
    torch.testing.assert_close(in_ctranslate2(out, ids), expected, rtol=0, atol=1e-3)
    assert "not for fine-tuning elsewhere" in (out / "README.md").read_text()
    assert "--as-silu" in (run / "model" / "README.md").read_text()
    text = f"data.files={run.parent / 'train.jsonl'}"
    still = ("train.steps=1", "train.lr=0", "train.seq_len=32", "train.dtype=fp32", "eval.tasks=[]")
    launch("data=local", text, *still, f"train.init_from={out}", f"run.dir={tmp_path / 'next'}").check()
    torch.testing.assert_close(weights(tmp_path / "next"), weights(run), rtol=0, atol=0)
    assert "relu_as_silu" not in (tmp_path / "next" / "model" / "config.json").read_text()


@pytest.mark.parametrize(("gate", "up"), [(1, 1), (300, 1), (10, 300)])
def test_16_bits_are_as_close_to_fp32_as_for_relu_however_large_the_activations(tmp_path, gate, up):
    stock = saved(tmp_path / "model")
    mlp = stock.model.layers[0].mlp
    for linear, factor in ((mlp.gate_proj, gate), (mlp.up_proj, up), (mlp.down_proj, (gate * up) ** -0.5)):
        linear.weight.data *= factor
    stock.save_pretrained(tmp_path / "model")
    out, ids = as_silu(tmp_path / "model", tmp_path / "silu"), list(range(100))
    exact = logits(tmp_path / "model", ids)
    for dtype in (torch.bfloat16, torch.float16):
        relu, silu = ((logits(folder, ids, dtype) - exact).norm() for folder in (tmp_path / "model", out))
        assert silu <= 1.2 * relu


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"hidden_act": "silu"}, "already"),
        ({"gated": False}, "relu without a gate"),
        ({"hidden_act": "relu2"}, "relu2 with a"),
    ],
)
def test_what_silu_cannot_express_is_refused(tmp_path, capsys, fields, words):
    saved(tmp_path / "model", **fields)
    assert words in last_words(capsys, "export", str(tmp_path / "model"), str(tmp_path / "out"), "--as-silu")
    assert not (tmp_path / "out").exists()


def test_an_export_that_was_changed_elsewhere_does_not_open_as_its_source(tmp_path):
    saved(tmp_path / "model", gated=False, hidden_act="relu2")
    out = as_silu(tmp_path / "model", tmp_path / "silu")
    tensors = load_file(out / "model.safetensors")
    tensors["model.layers.1.mlp.gate_proj.weight"] += 1
    save_file(tensors, out / "model.safetensors")
    with pytest.raises(ModelError, match="changed after its export"):
        sparse_llm.load(out)
    fields = json.loads((out / "config.json").read_text())
    fields["relu_as_silu"]["c"][0] = 1000
    (out / "config.json").write_text(json.dumps(fields))
    with pytest.raises(ModelError, match="wrong relu_as_silu"):
        sparse_llm.load(out)
