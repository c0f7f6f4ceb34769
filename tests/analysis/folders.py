"""Models and run folders to analyze and report on."""

import copy
import csv
import json
from pathlib import Path

import pytest
import torch
import transformers
import yaml

from sparse_llm.analysis.record import Analysis, Layer, Piece, Timing, Token, write_analysis
from sparse_llm.cli.main import main
from sparse_llm.data.tokenizer import for_transformers, train_tokenizer

NEURONS = 200
SCRIPT = "<script>document.title='ran'</script>"
HOSTILE = [SCRIPT, "=1+1", '"><img src=x onerror=alert(1)>', r"$\nope{$", "\x1b[2J\u202e", "{{7*7}}", "_日本"]

_SETTINGS = {
    "model": {"layers": 3, "hidden_size": 10, "gated": True, "activation": "relu"},
    "sparsity": {"l1": 0.0, "warmup_steps": 0, "reinit": 0.0},
    "train": {"steps": 10, "seed": 0, "warmup_steps": 2, "micro_batch_size": 4},
    "kernels": {"backend": "auto"},
    "run": {"name": "test", "dir": None},
}


def stock_model(folder: Path, texts: list[str], *, gated=True, activation="relu", seed=0) -> Path:
    """Three layers of falling density, with some neurons that cannot fire."""
    tokenizer = for_transformers(*train_tokenizer(texts, 300))
    kind = transformers.LlamaForCausalLM if gated else transformers.ArceeForCausalLM
    shape = {"hidden_size": 32, "intermediate_size": 72, "num_hidden_layers": 3, "num_attention_heads": 2}
    tokens = {"vocab_size": 300, "bos_token_id": None, "eos_token_id": 0, "max_position_embeddings": 24}
    torch.manual_seed(seed)
    model = kind(kind.config_class(**shape, **tokens, hidden_act=activation, initializer_range=0.2))
    for index, layer in enumerate(model.model.layers):
        (layer.mlp.gate_proj if gated else layer.mlp.up_proj).weight.data[: 25 * index] = 0
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def write_run(
    folder: Path,
    overrides=(),
    *,
    loss=4.0,
    nonzeros=50.0,
    steps=10,
    finished=True,
    coefficient=None,
    neurons=NEURONS,
    speed=1000.0,
) -> Path:
    """A run's records with chosen results, and no weights."""
    settings = copy.deepcopy(_SETTINGS)
    for key, value in dict(overrides).items():
        section, name = key.split(".")
        settings[section][name] = value
    folder.mkdir(parents=True)
    (folder / "run.json").write_text('{"format": 1, "id": "0", "version": "0"}')
    (folder / "config.yaml").write_text(yaml.safe_dump(settings))
    with (folder / "metrics.jsonl").open("w") as file:
        for step in range(1, steps + 1):
            left = steps / step
            row = {
                "step": step,
                "tokens": 1000 * step,
                "loss/ce": loss + left / steps,
                "sparsity/l1": coefficient / left if coefficient else settings["sparsity"]["l1"],
                "sparsity/nonzeros": nonzeros + left,
                "sparsity/active_fraction": (nonzeros + left) / neurons,
                "sparsity/dead_fraction": 0.25 / left,
                "perf/tokens_per_second": speed,
                "kernels/sparse_layers": 3 * (step > steps // 2 and settings["sparsity"]["l1"] > 0),
            }
            if step in (steps // 2, steps):
                row |= {"val/ce": loss * left, "val/nonzeros": nonzeros * left}
            file.write(json.dumps(row) + "\n")
    if finished:
        (folder / "model").mkdir()
    return folder


def add_analysis(run: Path, texts: list[str]) -> None:
    tokens = [Token(id=i, text=text, count=9, nonzeros=20 - i) for i, text in enumerate(texts)]
    times = {"dense_seconds": 2, "sparse_seconds": 1}
    analysis = Analysis(
        **{"model": run.name, "step": None, "text": texts[0], "tokens": 99, "seq_len": 3, "dtype": "float32"},
        timing=Timing(backend="cpu", hardware=texts[0], tokens=99),
        layers=[Layer(neurons=NEURONS, mean_nonzeros=n, max_nonzeros=4 * n, dead_neurons=5, **times) for n in (9, 0)],
        correlation=None,
        min_count=8,
        most_active=tokens,
        least_active=tokens[::-1],
        position_nonzeros=[9, 5, 4],
        passage=[Piece(text=token.text, nonzeros=token.nonzeros) for token in tokens],
    )
    write_analysis(analysis, run / "analysis.json")


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def refusal(capsys, *arguments) -> str:
    """The one line with which the command ends."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    assert ended.value.code == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line
