"""A model whose code a researcher has edited: it works in every command, and never opens as another."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from transformers import AutoModelForCausalLM, LlamaForCausalLM

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.model.attention import Attention
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.initial import initial_weights
from sparse_llm.model.mlp import Mlp
from sparse_llm.model.transformer import Block, Transformer
from sparse_llm.preflight import check_model
from sparse_llm.swap.sparse_mlp import sparse_mlps
from tests.models import last_words
from tests.training.runs import DEADLINE, ROOT, assert_identical, launch, metrics, refusal, write_documents

pytestmark = pytest.mark.slow
CONTEXT = 40
TOKENS = torch.randint(301, (2, CONTEXT), generator=torch.Generator().manual_seed(0))
SHAPE = ModelConfig(6, 64, 4, intermediate_size=96, vocab_size=100)
BLOCK_INIT, BLOCK_FORWARD, SDPA = Block.__init__, Block.forward, Attention._sdpa


def scaled_residual(patch, scale=0.5, layers=range(99)):
    def forward(self, x, rope, documents, plan):
        x = x + self.attention(self.attention_norm(x), rope, documents)
        y, stats = self.mlp(self.mlp_norm(x), plan)
        return x + (scale if self.layer in layers else 1) * y, stats

    patch(Block, "forward", forward)


def post_norm(patch):
    def forward(self, x, rope, documents, plan):
        x = self.attention_norm(x + self.attention(x, rope, documents))
        y, stats = self.mlp(x, plan)
        return self.mlp_norm(x + y), stats

    patch(Block, "forward", forward)


def two_relus(patch):
    patch(Mlp, "hidden", lambda self, x: F.linear(x, self.gate).relu() * F.linear(x, self.up).relu())


def sliding_window(patch, window=24):
    def sdpa(self, q, k, v, mask):
        return SDPA(self, q, k, v, torch.ones(q.shape[1], q.shape[1], dtype=torch.bool).tril().triu(1 - window))

    patch(Attention, "_sdpa", sdpa)


def deep_layers(patch):
    scaled_residual(patch, layers=range(3, 99))


def new_weights(patch):
    """One is tied to another, and the first layer uses none."""

    def init(self, config, *arguments):
        BLOCK_INIT(self, config, *arguments)
        self.scale = nn.Parameter(torch.full((config.hidden_size,), 0.25))
        self.mix = nn.Linear(config.hidden_size, config.hidden_size)
        self.register_buffer("shift", torch.randn(config.hidden_size))
        self.attention.k_proj.weight = self.attention.v_proj.weight
        nn.init.zeros_(self.attention.o_proj.weight)

    def forward(self, x, *arguments):
        y, stats = BLOCK_FORWARD(self, x, *arguments)
        return y + self.scale * self.mix(x + self.shift) if self.layer else y, stats

    patch(Block, "__init__", init)
    patch(Block, "forward", forward)


def only_at_the_real_width(patch):
    def forward(self, x, *arguments):
        return BLOCK_FORWARD(self, x * (1 + (x.shape[-1] == 48)), *arguments)

    patch(Block, "forward", forward)


def unedited(_):
    pass


@pytest.fixture(scope="module")
def command(tiny, tmp_path_factory):
    held_out = write_documents(tmp_path_factory.mktemp("held") / "text.jsonl", 40, seed=1)
    short = ["train.steps=4", "checkpoint.every=2", f"train.seq_len={CONTEXT}", "kernels.backend=auto"]
    return [*tiny, *short, "model.layers=4", f"data.validation_files={held_out}", "eval.limit=4"]


def train(command, run, *overrides):
    """Returns the trainer's own logits after the last step."""
    logits = []
    config = sparse_llm.load_config(*command, *overrides, f"run.dir={run}")
    sparse_llm.train(config, lambda model, _: logits.append(model(TOKENS)[0].detach()))
    return logits[-1]


def undo_last_steps(run):
    for path in ("model", "checkpoints/step-4"):
        shutil.rmtree(run / path)


@pytest.mark.parametrize(
    ("edit", "overrides"),
    [
        *((edit, "") for edit in (scaled_residual, post_norm, two_relus, sliding_window, deep_layers, new_weights)),
        (only_at_the_real_width, "model.hidden_size=48"),
        (unedited, "model.qk_norm=true model.gated=false"),
    ],
)
def test_it_trains_resumes_is_scored_analysed_and_sampled(command, tmp_path, monkeypatch, capsys, edit, overrides):
    edit(monkeypatch.setattr)
    run, overrides = tmp_path / "run", overrides.split()
    expected = train(command, run, *overrides, "eval.tasks=[heldout]")
    assert "The model is edited, since" in capsys.readouterr().out
    for path in (run, run / "checkpoints/step-4"):
        model = sparse_llm.load(path, "auto" if edit is two_relus else "cpu", dtype=torch.float32)
        torch.testing.assert_close(model(TOKENS).logits, expected, rtol=0, atol=1e-4)
    assert [bool(mlp.why_plain(False)) for mlp in sparse_mlps(model)] == [edit is two_relus] * 4
    assert (sparse_llm.load(run, dtype=torch.bfloat16)(TOKENS).logits - expected).norm() < 0.05 * expected.norm()

    greedy = TOKENS[:1, :30]
    for _ in range(3):
        greedy = torch.cat([greedy, model(greedy).logits[:, -1:].argmax(-1)], 1)
    padded = torch.stack([F.pad(TOKENS[0, :30], (5, 0)), TOKENS[1, :35]])
    mask = torch.arange(35) >= torch.tensor([[5], [0]])
    written = model.generate(padded, attention_mask=mask, max_new_tokens=3, do_sample=False, eos_token_id=None)
    assert written[0, 5:].equal(greedy[0])

    main(["generate", str(run), "ab", "--max-new-tokens", "3"])
    main(["analyze", str(run), "--backend", "dense"])
    analysis, scores = (json.loads((run / name).read_text()) for name in ("analysis.json", "eval.json"))
    trained = metrics(run)[-1]["val/nonzeros"]
    assert sum(layer["mean_nonzeros"] for layer in analysis["layers"]) / 4 == pytest.approx(trained, rel=0.1)
    assert scores["nonzeros"] == pytest.approx(trained, rel=0.1)

    resumed = shutil.copytree(run, tmp_path / "resumed")
    undo_last_steps(resumed)
    train(command, resumed, *overrides)
    assert_identical(resumed, run)


@pytest.fixture(scope="module")
def edited_run(command, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        sliding_window(patch.setattr)
        train(command, run := tmp_path_factory.mktemp("edited") / "run")
    return run


@pytest.mark.parametrize("edit", [unedited, lambda patch: sliding_window(patch, 32), new_weights])
def test_other_code_refuses_it(command, edited_run, tmp_path, monkeypatch, capsys, edit):
    edit(monkeypatch.setattr)
    for path in (edited_run, edited_run / "checkpoints/step-2"):
        assert "an edited model that this code does not compute" in last_words(capsys, "generate", str(path))
    assert "does not compute" in last_words(capsys, "export", str(edited_run), str(tmp_path / "out"))
    assert "does not compute" in refusal(capsys, *command, f"train.init_from={edited_run}", f"run.dir={tmp_path}/new")
    undo_last_steps(run := shutil.copytree(edited_run, tmp_path / "run"))
    assert re.search("does not compute|holds another model", refusal(capsys, *command, f"run.dir={run}"))


def test_stock_transformers_gguf_and_quantisation_refuse_it(edited_run, tmp_path, monkeypatch, capsys):
    sliding_window(monkeypatch.setattr)
    for stock in (AutoModelForCausalLM, LlamaForCausalLM):
        with pytest.raises((ValueError, KeyError), match="sparse_llm_edited"):
            stock.from_pretrained(edited_run / "model")
    assert "edited model, and GGUF" in last_words(capsys, "export", str(edited_run), str(tmp_path / "a.gguf"))
    assert "edited model, and int4" in last_words(capsys, "generate", str(edited_run), "--weights", "int4")


def test_it_is_exported_in_bf16_and_trained_further(command, edited_run, tmp_path, monkeypatch):
    sliding_window(monkeypatch.setattr)
    main(["export", str(edited_run / "checkpoints/step-4"), str(tmp_path / "out"), "--dtype", "bf16"])
    expected = sparse_llm.load(edited_run, dtype=torch.float32)(TOKENS).logits
    found = train(command, tmp_path / "run", f"train.init_from={tmp_path / 'out'}", "train.lr=0", "sparsity.reinit=0")
    assert 0 < (found - expected).norm() < 0.02 * expected.norm()


def test_a_stock_run_opens_as_itself_under_edited_code_and_does_not_resume(command, tmp_path, monkeypatch, capsys):
    expected = train(command, run := tmp_path / "run")
    assert "exports to a stock" in capsys.readouterr().out
    deep_layers(monkeypatch.setattr)
    undo_last_steps(stopped := shutil.copytree(run, tmp_path / "stopped"))
    torch.testing.assert_close(sparse_llm.load(run, dtype=torch.float32)(TOKENS).logits, expected, rtol=0, atol=1e-4)
    assert "does not compute" in refusal(capsys, *command, f"run.dir={stopped}")


def test_a_weight_keeps_the_first_value_that_its_author_gave_it(monkeypatch):
    stock = dict(initial_weights(SHAPE, 0))
    new_weights(monkeypatch.setattr)
    first, again, other = (dict(initial_weights(SHAPE, seed)) for seed in (0, 0, 1))
    assert (first["blocks.2.scale"] == 0.25).all() and not first["blocks.2.attention.o_proj.weight"].any()
    assert first["blocks.2.mlp.up"].equal(stock["blocks.2.mlp.up"])
    mixes = [first["blocks.2.mix.weight"], first["blocks.3.mix.weight"], other["blocks.2.mix.weight"]]
    assert mixes[0].equal(again["blocks.2.mix.weight"]) and len({float(mix.sum()) for mix in mixes}) == 3


def with_new_weights():
    new_weights(setattr)


def test_new_weights_train_alike_on_any_ranks(command, tmp_path, monkeypatch):
    with_muon = [*command, "train.optimizer=muon", "train.micro_batch_size=2"]
    for parallel in ("ddp", "fsdp"):
        overrides = [f"parallel={parallel}", f"run.dir={tmp_path / parallel}"]
        launch(*with_muon, *overrides, ranks=2, prepare=with_new_weights).check()
    new_weights(monkeypatch.setattr)
    expected = train(with_muon, tmp_path / "one")
    for parallel in ("ddp", "fsdp"):
        found = sparse_llm.load(tmp_path / parallel, dtype=torch.float32)(TOKENS).logits
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)


def last_position(patch):
    def forward(self, x, *arguments):
        return BLOCK_FORWARD(self, x * (1 + (torch.arange(x.shape[1]) == 599))[:, None], *arguments)

    patch(Block, "forward", forward)


@pytest.mark.parametrize(
    "edit",
    [
        unedited,
        last_position,
        lambda patch: sliding_window(patch, 512),
        lambda patch: scaled_residual(patch, 0.9, layers=[27]),
    ],
)
def test_the_check_sees_every_layer_and_position(monkeypatch, edit):
    edit(monkeypatch.setattr)
    assert (check_model(replace(SHAPE, layers=28), 600).why_edited is None) == (edit is unedited)


def test_an_edit_to_the_logits_alone_gets_a_warning(monkeypatch, caplog):
    forward = Transformer.forward

    def capped(self, tokens, targets=None, *arguments):
        result, stats = forward(self, tokens, targets, *arguments)
        return result.tanh() if targets is None else result, stats

    monkeypatch.setattr(Transformer, "forward", capped)
    assert check_model(SHAPE, 16).why_edited and "both branches" in caplog.text


def test_the_example_in_the_docs_on_a_real_checkout(command, tmp_path):
    """It also records the commit, and says so when it resumes on other code."""
    for folder in ("sparse_llm", "configs", "kernels"):
        shutil.copytree(ROOT / folder, tmp_path / folder)

    def call(*arguments, **options):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}
        options |= {"cwd": tmp_path, "env": environment, "text": True, "timeout": DEADLINE}
        return subprocess.check_output(arguments, **options).strip()

    call("git", "init", "-q")
    call("git", "add", "sparse_llm/__init__.py", "sparse_llm/model/transformer.py")
    call("git", "-c", "user.name=a", "-c", "user.email=a@example.com", "commit", "-qm", "first")
    diff = (ROOT / "docs/method.md").read_text().partition("```diff\n")[2].partition("```")[0].splitlines()
    before, after = ("\n".join(line[1:] for line in diff if line[0] != sign) for sign in "+-")
    source = tmp_path / "sparse_llm/model/transformer.py"
    assert before in source.read_text()
    source.write_text(source.read_text().replace(before, after))
    training = [sys.executable, "-m", "sparse_llm", "train", *command, "run.dir=run"]
    assert "The model is edited" in call(*training)
    code = json.loads((tmp_path / "run/run.json").read_text())["code"]
    assert (code["commit"], code["has_changes"]) == (call("git", "rev-parse", "HEAD"), True)
    with pytest.raises(sparse_llm.SparseLlmError, match="does not compute"):
        sparse_llm.load(tmp_path / "run")
    undo_last_steps(tmp_path / "run")
    source.write_text(f"{source.read_text()}# A comment.\n")
    assert f"began on other code (commit {code['commit'][:12]} with changes" in call(*training)
