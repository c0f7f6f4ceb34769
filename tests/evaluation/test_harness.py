"""What evaluation counts, what it leaves as it was, and how ranks share it."""

import json
import multiprocessing
import os
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
import torch.distributed as dist
from transformers import AutoModelForCausalLM

from sparse_llm.evaluation.config import EvalConfig, EvalError, check_tasks
from sparse_llm.evaluation.harness import evaluate_folder, evaluate_model
from sparse_llm.evaluation.heldout import read_heldout, write_heldout
from sparse_llm.evaluation.scorer import Scorer
from sparse_llm.loading import load, load_tokenizer
from sparse_llm.swap.sparse_mlp import sparse_mlps
from tests.models import trained_run
from tests.training.runs import DEADLINE, documents

pytestmark = pytest.mark.slow
CPU = {"device": torch.device("cpu"), "dtype": torch.float32}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return trained_run(tmp_path_factory) / "model"


@pytest.fixture(scope="module")
def heldout(folder, tmp_path_factory):
    path = tmp_path_factory.mktemp("questions") / "heldout.json"
    write_heldout(path, documents(40), load_tokenizer(folder), 32)
    return path


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    """Made-up data for tasks of each kind of request, in a folder whose name is also a glob."""
    root, texts = tmp_path_factory.mktemp("data") / "tasks [1]", documents(5)
    root.mkdir()
    choices = [{"text": ["abc", "de f"], "label": ["A", "B"]}] * 5
    arc = {"question": texts, "choices": choices, "answerKey": list("ABABA")}
    tables = {"wikitext": {"page": [text * 3 for text in texts]}, "arc_easy": arc, "arc_challenge": arc}
    for task, columns in (tables | {"gsm8k": {"question": texts, "answer": ["#### 1"] * 5}}).items():
        pq.write_table(pa.table(columns), root / f"{task}.parquet")
    return str(root)


@pytest.mark.parametrize(("backend", "batch_size"), [("cpu", 1), ("cpu", 64), ("dense", 7), ("auto", 7)])
def test_scores_and_nonzeros_are_those_of_a_plain_loop_without_padding(backend, batch_size, folder, heldout):
    stock, tokenizer = AutoModelForCausalLM.from_pretrained(folder), load_tokenizer(folder)
    counts, inputs, scores = [], {}, []
    for layer in stock.model.layers:
        layer.mlp.act_fn.register_forward_hook(lambda _, x, y: counts.append(int((y > 0).sum())))
    questions = read_heldout(heldout)
    for question in questions:
        start = len(tokenizer.encode(question["context"]))
        for choice in question["choices"]:
            whole = tokenizer.encode(question["context"] + choice)
            ids, size = torch.tensor(whole[-33:]), len(whole) - start
            with torch.no_grad():
                log_probs = stock(ids[None, :-1]).logits[0].log_softmax(-1)
            scores.append(float(log_probs.gather(1, ids[1:, None])[-size:].sum()))
            inputs[tuple(whole[:-1])] = (len(ids) - 1, *counts[-2:])  # lm-eval runs equal inputs once
    tokens, *by_layer = np.sum(list(inputs.values()), axis=0)

    config = EvalConfig(["heldout"], batch_size=batch_size)
    results = evaluate_model(load(folder, backend, **CPU), tokenizer, config, heldout=heldout, with_samples=True)
    got = [score for sample in results["samples"]["heldout"] for score, _ in sample["filtered_resps"]]
    assert got == pytest.approx(scores, rel=1e-5)
    right = np.reshape(scores, (-1, 4)).argmax(1) == [question["answer"] for question in questions]
    assert results["mean_acc"] == pytest.approx(right.mean())
    assert results["tokens"] == tokens
    assert results["layer_nonzeros"] == pytest.approx([count / tokens for count in by_layer], rel=1e-3)
    assert results["active_fraction"] == pytest.approx(results["nonzeros"] / 98)


def _random_states():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()


def test_leaves_generators_modes_weights_and_tokenizer_as_they_were(folder, heldout):
    model, tokenizer = load(folder, "auto", **CPU).train(), load_tokenizer(folder)
    model.model.norm.eval()

    def state():
        modes = [module.training for module in model.modules()]
        weights = [(id(weight), weight.tolist(), weight.grad) for weight in model.parameters()]
        mlps = [(mlp.observer, dict(vars(mlp.run))) for mlp in sparse_mlps(model)]
        return _random_states(), modes, weights, mlps, tokenizer.pad_token, torch.is_grad_enabled()

    random.seed(5), np.random.seed(5), torch.manual_seed(5)
    before, config = state(), EvalConfig(["heldout"], limit=3)
    assert evaluate_model(model, tokenizer, config, heldout=heldout)["mean_acc"] is not None
    assert state() == before
    evaluate_folder(folder, config, heldout=heldout, **CPU)
    with pytest.raises(EvalError, match="run's own text"):
        evaluate_model(model, tokenizer, config)
    assert state() == before


def test_a_diverged_model_gets_no_score(folder, heldout):
    model = load(folder, "cpu", **CPU)
    model.model.layers[0].mlp.gate_proj.weight.data[3, 3] = torch.nan
    with pytest.raises(EvalError, match="NaN"):
        evaluate_model(model, load_tokenizer(folder), EvalConfig(["heldout"], limit=2), heldout=heldout)


def _bits(results):
    return results["tasks"]["wikitext"]["bits_per_byte"]


def test_tags_perplexity_and_generation_work_by_name(folder, data_dir):
    tokenizer, found = load_tokenizer(folder), []
    # gsm8k asks for 256 new tokens.
    config = EvalConfig(["ai2_arc", "wikitext", "gsm8k"], data_dir=data_dir, num_fewshot=0, max_length=400)
    for backend in ("cpu", "dense"):
        model = load(folder, backend, **CPU)
        found.append(evaluate_model(model, tokenizer, config, with_samples=True))
    sparse, dense = found
    assert set(sparse["tasks"]) == {"arc_easy", "arc_challenge", "wikitext", "gsm8k"}
    assert _bits(sparse) == pytest.approx(_bits(dense), rel=1e-5)
    assert sparse["tasks"]["gsm8k"]["exact_match,strict-match"] == 0
    assert [s["resps"] for s in sparse["samples"]["gsm8k"]] == [s["resps"] for s in dense["samples"]["gsm8k"]]
    assert sparse["mean_acc"] == sparse["tasks"]["arc_easy"]["acc"]


def test_refuses_what_local_data_or_the_model_cannot_give(folder, data_dir, tmp_path):
    with pytest.raises(EvalError, match="training split"):
        evaluate_folder(folder, EvalConfig(["gsm8k"], data_dir=data_dir), **CPU)
    config = EvalConfig(["piqa"], data_dir=str(tmp_path))
    pq.write_table(pa.table({"text": ["a"]}), tmp_path / "piqa.parquet")
    with pytest.raises(EvalError, match="must have the columns"):
        evaluate_folder(folder, config, **CPU)
    long = {"goal": ["a"], "sol1": ["x" * 99], "sol2": ["y"], "label": [0]}
    pq.write_table(pa.table(long), tmp_path / "piqa.parquet")
    with pytest.raises(EvalError, match="reads 32 at most"):
        evaluate_folder(folder, config, **CPU)


def own_task(folder, name, rows, **fields):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(rows))
    data = {
        "dataset_kwargs": {"data_files": {"test": str(folder / f"{name}.json")}, "cache_dir": str(folder / "cache")}
    }
    fields |= data | {
        "task": name,
        "dataset_path": "json",
        "test_split": "test",
        "doc_to_text": "q",
        "doc_to_target": "a",
    }
    (folder / f"{name}.yaml").write_text(json.dumps(fields))
    return str(folder / f"{name}.yaml")


@pytest.fixture
def offline(monkeypatch):
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)


def test_an_own_group_of_own_and_stock_tasks(folder, data_dir, tmp_path, offline):
    rows = [{"q": text, "choices": ["abc", "de"], "a": len(text) % 2} for text in documents(7)]
    kind = {"output_type": "multiple_choice", "doc_to_choice": "choices", "metric_list": [{"metric": "acc"}]}
    own = own_task(tmp_path / "below", "quiz", rows, **kind)
    alone = evaluate_folder(folder, EvalConfig([own, "ai2_arc"], data_dir=data_dir), **CPU)["tasks"]
    members = ["quiz", {"task": "arc_easy", "num_fewshot": 0}, {"group": "inner", "task": ["arc_challenge"]}]
    mean = [{"metric": "acc", "aggregation": "mean", "weight_by_size": True}]
    (group := tmp_path / "suite.yaml").write_text(
        json.dumps({"group": "suite", "task": members, "aggregate_metric_list": mean})
    )
    config = EvalConfig([str(group)], data_dir=data_dir)
    together = evaluate_folder(folder, config, **CPU)["tasks"]
    assert {name: together[name] for name in alone} == alone
    assert together["suite"]["acc"] == pytest.approx(sum(row["acc"] * row["examples"] for row in alone.values()) / 17)
    for task, reason in ((["quiz", "quizz"], "names quizz, which lm-eval lacks"), (["piqa"], r"lacks .*piqa\.parquet")):
        group.write_text(json.dumps({"group": "suite", "task": task}))
        with pytest.raises(EvalError, match=reason):
            check_tasks(config)


@pytest.mark.parametrize("batch_size", [1, 16])
def test_a_generation_prompt_that_is_cut_is_counted(folder, tmp_path, batch_size, offline):
    tokenizer, prompts = load_tokenizer(folder), [" ".join(["abc"] * count) for count in range(1, 30)]
    rows, limits = [{"q": prompt, "a": "a"} for prompt in prompts], {"until": ["\n"], "max_gen_toks": 6}
    kind = {"output_type": "generate_until", "metric_list": [{"metric": "exact_match"}], "generation_kwargs": limits}
    task = own_task(tmp_path, "go_on", rows, **kind)
    results = evaluate_folder(folder, EvalConfig([task], batch_size=batch_size), **CPU)
    lengths = [len(tokenizer.encode(prompt)) for prompt in prompts]
    assert 0 < results["truncated_requests"] == sum(length > 32 - 6 for length in lengths) < len(prompts)
    assert results["tokens"] == sum(min(length, 32 - 6) for length in lengths)
    with pytest.raises(EvalError, match="generates up to 6 tokens, and the model reads 6"):
        evaluate_folder(folder, EvalConfig([task], max_length=6), **CPU)


def _rank(rank, scratch, folder, configs, heldout):
    os.environ["LOCAL_RANK"] = str(rank)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{scratch}/store", rank=rank, world_size=2)
    rows, call = [], Scorer._model_call
    Scorer._model_call = lambda self, inputs: rows.append(len(inputs)) or call(self, inputs)
    found = {"results": [evaluate_folder(folder, config, heldout=heldout, **CPU) for config in configs]}
    found["rows"] = sum(rows)
    wrapped = torch.nn.parallel.DistributedDataParallel(AutoModelForCausalLM.from_pretrained(folder))
    found["wrapped"] = evaluate_model(wrapped, load_tokenizer(folder), configs[0], heldout=heldout)["tasks"]
    if rank == 1:
        Scorer._model_call = lambda self, inputs: 1 / 0
    for name, place in (("scoring", folder), ("loading", scratch if rank else folder)):
        with pytest.raises(EvalError) as failure:
            evaluate_folder(place, configs[0], heldout=heldout, **CPU)
        found[name] = str(failure.value)
    (scratch / f"{rank}.json").write_text(json.dumps(found))
    dist.destroy_process_group()


def test_two_ranks_share_the_work_agree_with_one_and_fail_together(folder, heldout, data_dir, tmp_path):
    configs = [
        EvalConfig(["heldout", "arc_easy", "wikitext"], data_dir=data_dir),
        EvalConfig(["heldout"], limit=1),  # nothing is left for the second rank
    ]
    context = multiprocessing.get_context("forkserver")
    ranks = [context.Process(target=_rank, args=(rank, tmp_path, folder, configs, heldout)) for rank in range(2)]
    try:
        for process in ranks:
            process.start()
        for process in ranks:
            process.join(DEADLINE)
            assert process.exitcode == 0
    finally:
        for process in ranks:
            process.kill()
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert 0.7 < first.pop("rows") / second.pop("rows") < 1.4
    assert first == second
    for config, shared in zip(configs, first["results"], strict=True):
        alone = evaluate_folder(folder, config, heldout=heldout, **CPU)
        for task, row in alone["tasks"].items():
            if task == "wikitext":
                assert _bits(shared) == pytest.approx(_bits(alone), rel=1e-5)
            else:
                assert shared["tasks"][task] == row
        assert shared["tokens"] == alone["tokens"]
        assert shared["nonzeros"] == pytest.approx(alone["nonzeros"], rel=1e-3)
    assert first["wrapped"]["heldout"] == first["results"][0]["tasks"]["heldout"]
    assert first["scoring"].startswith("On rank 1: lm-eval failed (ZeroDivisionError")
    assert first["loading"].startswith("On rank 1:") and "no config.json" in first["loading"]
