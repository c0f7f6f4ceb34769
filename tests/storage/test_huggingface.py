import json
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file, save_file

from sparse_llm.errors import RunError
from sparse_llm.storage.huggingface import stock_config, write_model
from tests.model.test_transformer import CONFIG, build, random_tokens, relative_error
from tests.storage.reading import our_model

STOCK = """
import sys
sys.modules["sparse_llm"] = None  # importing it is now an error
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM
for folder in sys.argv[2:]:
    model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(report.values()), report
    save_file({"logits": model(load_file(sys.argv[1])["tokens"]).logits}, folder + "/logits")
    print(type(model).__name__)
"""


@pytest.mark.slow
def test_all_variants_give_our_logits_in_stock_transformers(tmp_path):
    tokens, expected = random_tokens(2, 40), {}
    save_file({"tokens": tokens}, tmp_path / "tokens")
    for gated in (True, False):
        for activation in ("relu", "silu"):
            # A square MLP would load with `down` the wrong way round, were it so.
            config = replace(CONFIG, gated=gated, activation=activation, rope_theta=500.0, norm_eps=1e-2)
            config = replace(config, tie_embeddings=False, intermediate_size=32) if activation == "silu" else config
            model, folder = build(config), tmp_path / f"{gated}-{activation}"
            with torch.no_grad():
                for norm in (weight for weight in model.parameters() if weight.ndim == 1):
                    norm.uniform_(0.5, 1.5)
            write_model(folder, config, model.state_dict(), context=40)
            expected[folder] = model(tokens)[0]
    command = [sys.executable, "-c", STOCK, tmp_path / "tokens", *expected]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.split() == ["LlamaForCausalLM"] * 2 + ["ArceeForCausalLM"] * 2, result.stderr
    for folder, logits in expected.items():
        assert relative_error(load_file(folder / "logits")["logits"], logits) < 1e-5


@pytest.mark.slow
def test_a_stock_model_in_shards_is_read_with_its_logits(tmp_path):
    from transformers import LlamaConfig, LlamaForCausalLM

    shape = {"hidden_size": 32, "intermediate_size": 40, "num_hidden_layers": 2, "num_attention_heads": 4}
    stock = LlamaForCausalLM(LlamaConfig(vocab_size=50, num_key_value_heads=1, initializer_range=0.2, **shape))
    stock.save_pretrained(tmp_path, max_shard_size="20KB")
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    model = our_model(tmp_path)
    tokens = random_tokens(2, 20)
    assert relative_error(model(tokens)[0], stock(tokens).logits) < 1e-5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model_type": "gpt2"}, "gpt2"),
        ({"attention_bias": True}, "biases"),
        (
            {"rope_parameters": {"rope_type": "yarn", "factor": 2.0, "rope_theta": 1e4}},
            "rope_scaling of the type 'yarn'",
        ),
        ({"head_dim": 16}, "where its config implies"),
        ({"num_hidden_layers": 3}, "lacks the weight model.layers.2"),
    ],
)
def test_a_model_that_ours_cannot_compute_is_refused(tmp_path, change, words):
    write_model(tmp_path, CONFIG, build().state_dict(), context=8)
    (tmp_path / "config.json").write_text(json.dumps(json.loads((tmp_path / "config.json").read_text()) | change))
    with pytest.raises(RunError, match=words):
        our_model(tmp_path)


def test_pickled_weights_are_not_read(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(stock_config(CONFIG, 8)))
    torch.save(build().state_dict(), tmp_path / "pytorch_model.bin")
    with pytest.raises(RunError, match="safetensors"):
        our_model(tmp_path)
