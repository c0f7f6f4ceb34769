"""Small stock models, and runs, for the tests of loading and evaluation."""

import json
import shutil
from pathlib import Path

import pytest
import sentencepiece
import torch
from safetensors.torch import load_file, save_file
from tokenizers import processors
from transformers import AutoConfig, AutoModelForCausalLM

from sparse_llm.cli.main import main
from sparse_llm.data.tokenizer import for_transformers, train_tokenizer
from tests.training.runs import TINY, documents, launch, write_documents

VOCAB = 97


def stock_model(gated: bool = True, seed: int = 0, sparse: bool = True, kind: str = "llama", group: int = 1, **fields):
    """ReLU unless told otherwise. If `sparse`, few of its neurons fire. `group` neurons share a gate."""
    shape = {"hidden_size": 40, "intermediate_size": 300, "num_hidden_layers": 2, "num_attention_heads": 4}
    rest = {"num_key_value_heads": 2, "vocab_size": VOCAB, "hidden_act": "relu", "initializer_range": 0.1}
    tokens = {"bos_token_id": None, "eos_token_id": None, "pad_token_id": None}
    torch.manual_seed(seed)
    config = AutoConfig.for_model(kind if gated else "arcee", **shape | rest | tokens | fields)
    model = AutoModelForCausalLM.from_config(config).eval()
    if sparse:
        _make_sparse(model)
    for gate in (layer.mlp.gate_proj.weight.detach() for layer in model.model.layers if group > 1):
        gate.copy_(gate[::group].repeat_interleave(group, 0))
    return model


@torch.no_grad()
def _make_sparse(model) -> None:
    """Holds feature 0 constant, and gives it the weight with which it lets about 3% of the neurons fire."""
    model.model.embed_tokens.weight[:, 0] = 1

    def calibrate(linear, inputs):
        linear.weight[:, 0] = 0
        linear.weight[:, 0] = -(inputs[0] @ linear.weight.T / inputs[0][..., :1]).quantile(0.97)

    hooks = []
    for layer in model.model.layers:
        layer.self_attn.o_proj.weight[0] = layer.mlp.down_proj.weight[0] = 0
        hooks.append(getattr(layer.mlp, "gate_proj", layer.mlp.up_proj).register_forward_pre_hook(calibrate))
    model(random_tokens(2, 16, seed=99))
    for hook in hooks:
        hook.remove()


TEMPLATE = "{{ bos_token }}{% for m in messages %}{{ m.role }}: {{ m.content }}<|end|>{% endfor %}"


def chat_tokenizer(template: str | None = TEMPLATE):
    """Adds a BOS, as Llama's does. Its 303 ids end with those of <s>, <pad> and <|end|>."""
    made, attributes = train_tokenizer(documents(300), 300)
    made.add_special_tokens(["<s>", "<pad>", "<|end|>"])
    made.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 300)])
    return for_transformers(made, attributes | {"bos_token": "<s>", "pad_token": "<pad>", "chat_template": template})


def save_sentencepiece(folder: Path, adds_bos: bool = True, texts: list[str] | None = None) -> None:
    """As Llama 2's, with 330 ids, and without a tokenizer.json."""
    folder.mkdir(exist_ok=True)
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(texts or documents(300)),
        model_prefix=str(folder / "tokenizer"),
        **{"vocab_size": 330, "model_type": "bpe", "byte_fallback": True, "minloglevel": 2},
        **{"normalization_rule_name": "identity", "remove_extra_whitespaces": False},
    )
    fields = {"tokenizer_class": "LlamaTokenizer", "add_bos_token": adds_bos}
    (folder / "tokenizer_config.json").write_text(json.dumps(fields))


def random_tokens(*shape: int, seed: int = 0) -> torch.Tensor:
    return torch.randint(VOCAB, shape, generator=torch.Generator().manual_seed(seed))


def assert_near(actual: torch.Tensor, expected: torch.Tensor) -> None:
    """To fp32's rounding, relative to the largest value."""
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-5 * float(expected.detach().abs().max()))


def edit_config(folder: Path, **fields) -> None:
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def edit_weights(folder: Path, edit) -> None:
    weights = {key: weight.clone() for key, weight in load_file(folder / "model.safetensors").items()}
    edit(weights)
    save_file(weights, folder / "model.safetensors")


_RUNS: dict[tuple[str, ...], Path] = {}


def trained_run(tmp_path_factory, *overrides: str) -> Path:
    """A finished run that has not been evaluated. It is shared, so copy it before changing it."""
    if overrides not in _RUNS:
        root = tmp_path_factory.mktemp("trained")
        train, held_out = write_documents(root / "train.jsonl", 300), root / "held.jsonl"
        lines = train.read_text().splitlines(keepends=True)
        train.write_text("".join(lines[:240]))
        held_out.write_text("".join(lines[240:]))
        data = [f"data.files={train}", f"data.validation_files={held_out}", "train.seq_len=32"]
        launch(*TINY, *data, *overrides, f"run.dir={root / 'run'}").check()
        for name in ("eval.json", "heldout.json"):
            (root / "run" / name).unlink(missing_ok=True)
        _RUNS[overrides] = root / "run"
    return _RUNS[overrides]


def copy_of(run: Path, tmp_path: Path) -> Path:
    return Path(shutil.copytree(run, tmp_path / "run"))


def last_words(capsys, *arguments: str) -> str:
    """The line with which a command fails."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as ended:
        main(arguments)
    assert ended.value.code == 1
    errors = capsys.readouterr().err
    assert "Traceback" not in errors
    return errors.splitlines()[-1]
