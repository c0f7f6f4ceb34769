"""Every way in gives stock transformers' logits, or a refusal."""

import hashlib
import json
import os
import random
import shutil
import stat
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torch
from huggingface_hub import constants
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.errors import RunError
from sparse_llm.model.config import ModelError
from tests.models import assert_near, edit_config, random_tokens, stock_model, trained_run
from tests.storage.reading import our_model
from tests.storage.test_loading import paper_model, save_as_the_paper
from tests.training.runs import TINY, launch, write_documents

pytestmark = pytest.mark.slow
TOKENS = random_tokens(2, 13)


def save_shards(weights, folder, count):
    names = {key: f"model-{index % count}.safetensors" for index, key in enumerate(weights)}
    for name in set(names.values()):
        save_file({key: weight for key, weight in weights.items() if names[key] == name}, folder / name)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": names}))


# The first 24 seeds cover every fault and every kind of head.
@pytest.mark.parametrize("seed", [pytest.param(i, marks=[pytest.mark.exhaustive] * (i >= 24)) for i in range(60)])
def test_generated_folders(seed, tmp_path):
    rng = random.Random(seed)
    model = stock_model(rng.random() < 0.7, seed, sparse=False, tie_word_embeddings=False)
    model.config.save_pretrained(tmp_path)
    weights = {
        key: weight.to(rng.choice([torch.float32, torch.bfloat16])) for key, weight in model.state_dict().items()
    }
    embedding, tied = "model.embed_tokens.weight", rng.random() < 0.6
    edit_config(tmp_path, tie_word_embeddings=tied)
    head = rng.choice(["own", "own", "same", "none", "only"])
    if head == "same":
        weights["lm_head.weight"] = weights[embedding].clone()
    elif head != "own":
        del weights["lm_head.weight" if head == "none" else embedding]
    fault = rng.choice([None] * 5 + ["buffer", "bias", "layer", "missing", "shape"])
    extra = {
        "buffer": "0.self_attn.rotary_emb.inv_freq",
        "bias": "1.self_attn.q_proj.bias",
        "layer": "2.mlp.up_proj.weight",
    }
    if fault in extra:
        weights[f"model.layers.{extra[fault]}"] = torch.ones(40)
    elif fault:
        weights["model.norm.weight"] = torch.ones(41)
        if fault == "missing":
            del weights["model.norm.weight"]
    if head == "none" and rng.random() < 0.5:  # as the model without a head saves them
        weights = {key.removeprefix("model."): weight for key, weight in weights.items()}
    stale = {key: torch.randn_like(weight) for key, weight in weights.items()}
    if rng.random() < 0.5:
        save_file(weights, tmp_path / "model.safetensors")
        save_shards(stale, tmp_path, 2)
    else:
        save_shards(weights, tmp_path, 3)
    for name in ("consolidated.safetensors", "model-9.safetensors"):
        save_file(stale, tmp_path / name)

    ways = [
        lambda: sparse_llm.load(tmp_path, "dense", dtype=torch.float32)(TOKENS).logits,
        lambda: our_model(tmp_path)(TOKENS)[0],
    ]
    for way in ways:
        if fault not in (None, "buffer") or (head in ("none", "only") and not tied):
            with pytest.raises((ModelError, RunError), match=r"lacks the weight|has no place|config implies"):
                way()
        else:
            assert_near(way(), AutoModelForCausalLM.from_pretrained(tmp_path, dtype=torch.float32)(TOKENS).logits)


def test_weights_that_the_config_names_are_not_passed_over(tmp_path):
    stock_model().save_pretrained(tmp_path)
    edit_config(tmp_path, transformers_weights="other.safetensors")
    with pytest.raises(ModelError, match=r"names its weights 'other\.safetensors'"):
        sparse_llm.load(tmp_path)


@pytest.mark.parametrize(("gated", "naming"), [(True, "upper"), (False, "lower"), (True, "linear, from their kernels")])
def test_training_starts_from_the_papers_checkpoints(gated, naming, tmp_path, tmp_path_factory):
    model, source = paper_model(gated, vocab_size=301), tmp_path / "source"
    shutil.copytree(trained_run(tmp_path_factory) / "tokenizer", source)
    save_as_the_paper(model, naming, source)
    shape = ["model.hidden_size=40", "model.intermediate_size=300", "model.rope_theta=1e5", "model.norm_eps=1e-6"]
    run = [f"data.files={write_documents(tmp_path / 'a.jsonl', 40)}", f"run.dir={tmp_path / 'run'}", "train.steps=1"]
    frozen = ["train.lr=0", "sparsity.reinit=0", f"train.init_from={source}", f"model.gated={gated}"]
    launch(*TINY, *shape, *run, *frozen).check()
    assert_near(AutoModelForCausalLM.from_pretrained(tmp_path / "run/model")(TOKENS).logits, model(TOKENS).logits)


def test_the_sources_context_is_kept_and_the_questions_are_the_trainers(tmp_path, tmp_path_factory):
    origin = trained_run(tmp_path_factory)
    source, run = shutil.copytree(origin / "model", tmp_path / "source"), tmp_path / "run"
    edit_config(source, max_position_embeddings=4096)
    data = [f"data.files={origin.parent / 'train.jsonl'}", f"data.validation_files={origin.parent / 'held.jsonl'}"]
    command = [*TINY, *data, f"train.init_from={source}", f"run.dir={run}", "train.steps=6", "eval.tasks=[heldout]"]
    launch(*command).check()
    asked = (run / "heldout.json").read_text()
    for path in (run / "model", run / "checkpoints/step-6", source):
        shutil.rmtree(path)
    launch(*command, "eval.tasks=[]").check()
    for path in (run, run / "checkpoints/step-5"):
        assert sparse_llm.load(path).config.max_position_embeddings == 4096
    (run / "heldout.json").unlink()
    main(["evaluate", f"checkpoint={run}", "eval.tasks=[heldout]"])
    assert (run / "heldout.json").read_text() == asked


def test_a_checkpoint_outside_its_run_still_starts_a_run(tmp_path, tmp_path_factory):
    origin = trained_run(tmp_path_factory)
    step = shutil.copytree(origin / "checkpoints/step-20", tmp_path / "step-20")
    frozen = [f"data.files={origin.parent / 'train.jsonl'}", "train.lr=0", "sparsity.reinit=0", "train.steps=1"]
    launch(
        *TINY,
        *frozen,
        f"train.init_from={step}",
        f"data.tokenizer={origin / 'tokenizer'}",
        f"run.dir={tmp_path / 'run'}",
    ).check()
    torch.testing.assert_close(*(load_file(run / "model/model.safetensors") for run in (origin, tmp_path / "run")))


def share_with_the_group():
    os.umask(0o007)


def test_all_that_a_run_writes_follows_the_umask(tmp_path):
    run = tmp_path / "run"
    text = write_documents(tmp_path / "a.jsonl", 300)
    launch(*TINY, f"data.files={text}", "eval.tasks=[heldout]", f"run.dir={run}", prepare=share_with_the_group).check()
    modes = {path: stat.S_IMODE(path.stat().st_mode) for path in run.rglob("*")}
    assert run / "model/model.safetensors" in modes
    assert {path: oct(mode) for path, mode in modes.items() if mode != (0o770 if path.is_dir() else 0o660)} == {}


@pytest.mark.parametrize("sharded", [False, True])
def test_a_mirror_that_lists_nothing_serves_and_so_does_the_cache(
    sharded, tmp_path, tmp_path_factory, monkeypatch, capsys
):
    source, asked = shutil.copytree(trained_run(tmp_path_factory) / "model", tmp_path / "source"), set()
    save_shards(load_file(source / "model.safetensors"), source, 2)
    if sharded:
        (source / "model.safetensors").unlink()

    class Mirror(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.add(name := self.path.removeprefix("/owner/model/resolve/main/"))
            found = "/" not in name and (source / name).exists()
            body = (source / name).read_bytes() if found else b""
            self.send_response(200 if found else 404)
            for key, value in {
                "ETag": hashlib.sha1(body).hexdigest(),
                "X-Repo-Commit": "a" * 40,
                "Content-Length": len(body),
            }.items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(body * (self.command == "GET"))

        do_HEAD = do_GET

    def generate(model):
        capsys.readouterr()
        main(["generate", str(model), "abc", "--temperature", "0"])
        return capsys.readouterr().out

    with ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        # What the hub client derives from HF_ENDPOINT and HF_HOME when it is imported.
        endpoint = f"http://127.0.0.1:{server.server_port}"
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, endpoint)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", endpoint)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        text = generate("owner/model")
        server.shutdown()
    assert ("model-1.safetensors" in asked) == sharded
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert text.startswith("abc") and text == generate("owner/model") == generate(source)
