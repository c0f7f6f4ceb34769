"""The model card of an exported folder. Users publish it, so it must not reveal their paths."""

import json
import os
import re
from pathlib import Path, PurePath
from typing import Any

from sparse_llm import __version__
from sparse_llm.durable import write_atomically
from sparse_llm.errors import without_secrets
from sparse_llm.model.config import ModelConfig
from sparse_llm.storage.location import Location
from sparse_llm.storage.run_folder import RunFolder

CARD = "README.md"
_TRAINING_KEYS = (
    *("train.init_from", "data.repo", "data.subset", "data.files", "data.mix", "data.stages"),
    *("train.steps", "train.batch_size", "train.seq_len", "train.optimizer", "train.lr", "train.schedule"),
    *("sparsity.l1", "sparsity.target"),
)
_NAMES = {"relu": "ReLU", "relu2": "squared ReLU", "silu": "SiLU"}
SILU = ("silu", "swish")  # what most engines compute for a Llama, whatever its config says
_HEAD = """\
---
library_name: transformers
pipeline_tag: text-generation
tags:
- sparse-llm
---

# A language model of {shape.parameters:,} parameters

It has {shape.layers} layers of width {shape.hidden_size}, each with {shape.neurons} {block} neurons{groups}. \
Exported by sparse-llm {version}.

"""
_NO_SCORES = "None are recorded; `sparse-llm evaluate checkpoint=FOLDER` computes them."
_LOADING = """\
## Loading

```python
import sparse_llm
from transformers import AutoModelForCausalLM

model = AutoModelForCausalLM.from_pretrained(FOLDER)  # stock transformers
model = sparse_llm.load(FOLDER)  # on the sparse kernels, if they compute its activation
model = sparse_llm.load(FOLDER, weights="int8")  # fast on a CPU; "int4" is faster and less exact
```
"""
_EDITED = """\
## Loading

This model's code was edited, so no transformers class computes it. The count above leaves out added weights.
`sparse_llm.load(FOLDER)` opens it in a copy of sparse-llm that has the same edit, and refuses it in any other.
"""
_WARNING = """
**Warning: do not use llama.cpp's own converter on this model, nor CTranslate2's.** Most engines take every Llama for a
SiLU one without a word, and the answers are then wrong. `sparse-llm export FOLDER OUT --as-silu` writes a model that
they compute correctly, or says why it cannot.
"""
_AS_SILU = """
This folder is written as a plain SiLU model that computes the same, so that other engines can serve it. They run it
dense, as stock transformers does. **It is not for fine-tuning elsewhere**, since its MLP weights are scaled far from
their usual size. `sparse_llm.load` and `train.init_from` undo the scaling, which `relu_as_silu` in config.json records.
"""


def _code(value: object) -> str:
    """Formats a value as Markdown inline code, whatever characters it contains."""
    text = value if isinstance(value, str) and value.isprintable() else json.dumps(value, ensure_ascii=False)
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def _public(key: str, value: Any) -> Any:
    """Keeps only the last component of a path or URL."""
    if isinstance(value, list):
        return [_public(key, entry) for entry in value]
    if isinstance(value, dict):
        return {key: _public(key, entry) for key, entry in value.items()}
    is_hub_id = isinstance(value, str) and re.fullmatch(r"\w[\w.-]*/[\w.-]+", value) and not key.endswith("files")
    is_path = isinstance(value, str) and not is_hub_id
    return PurePath(re.sub(r"^\w+://[^/]*", "", without_secrets(value))).name if is_path else value


def _section(title: str, lines: list[str]) -> str:
    return "\n".join([f"## {title}", "", *lines, "", ""])


def _training(run: RunFolder, step: int | None) -> str:
    settings, rows = without_secrets(run.read_settings()), run.last_metrics(step)
    keys = [key for key in _TRAINING_KEYS if settings.get(key) is not None]
    if settings.get("data.mix"):
        keys = [key for key in keys if key in ("data.mix", "data.stages") or not key.startswith("data.")]
    lines = [f"- {key}: {_code(_public(key, settings[key]))}" for key in keys]
    templates = {
        "tokens": "Tokens trained on: {:,}",
        "step": "Steps taken: {:,}",
        "sparsity/active_fraction": "Sparsity at that step: {:.2%} of the neurons active",
        "sparsity/nonzeros": "Active neurons per token and layer: {:.1f}",
        "val/ce": "Validation loss: {:.4f}",
    }
    found = [f"- {line.format(rows[key])}" for key, line in templates.items() if type(rows.get(key)) in (int, float)]
    return _section("Training", lines) + _section("Sparsity and loss", found)


def _scores(path: Path) -> str:
    try:
        results = json.loads(path.read_bytes())
        lines = [
            f"- {_code(task)}: {key} {value:.4f} on {row['examples']} examples"
            for task, row in results["tasks"].items()
            for key, value in row.items()
            if isinstance(value, float) and "stderr" not in key
        ]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        lines = [_NO_SCORES]
    return _section("Scores", lines)


def _history_sections(found: Location) -> str:
    if run := found.run:
        scores = run.scores_of(found.weights) if found.is_checkpoint else run.scores
        return _training(run, found.step) + _scores(scores)
    # An exported folder has no run next to it, so its existing card is the only record of its training.
    earlier = found.weights / CARD
    text = earlier.read_text(encoding="utf-8", errors="replace") if earlier.is_file() else ""
    if "- sparse-llm\n" in text and (kept := re.search("^## Training$.*?^(?=## Loading$)", text, re.S | re.M)):
        return re.sub(r"\?[^`\s\"]+=[^`\s\"]*", "", kept[0])  # an earlier release kept some URLs' queries
    return "## Training\n\nNo run came with these weights; see their source for their training, scores and licence.\n\n"


def write_card(folder: Path, found: Location, shape: ModelConfig, is_edited: bool, as_silu: bool = False) -> None:
    """Writes the card into `folder`, which is the export of the weights `found`."""
    block = f"{'gated' if shape.gated else 'non-gated'} {_NAMES.get(shape.activation, shape.hidden_act)}"
    groups = f", in groups of {shape.gate_group} that share a gate" * (shape.gate_group > 1)
    head = _HEAD.format(shape=shape, block=block, groups=groups, version=__version__)
    loading = _EDITED if is_edited else _LOADING + (_AS_SILU if as_silu else _WARNING * (shape.activation not in SILU))
    write_atomically(folder / CARD, head + _history_sections(found) + loading)


def add_scores(run: RunFolder) -> None:
    """Adds the scores to a run's card, since evaluation comes after the export. Keeps any edits by the user."""
    card = run.model / CARD
    if not card.is_file() or not os.access(run.model, os.W_OK):
        return
    if _section("Scores", [_NO_SCORES]) in (text := card.read_text("utf-8", "replace")):
        write_atomically(card, text.replace(_section("Scores", [_NO_SCORES]), _scores(run.scores)))
