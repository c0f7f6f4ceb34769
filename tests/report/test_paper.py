"""What a paper takes from a report: the table of configs, and the figures of settings and of scaling."""

import json
import math
import statistics

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import LlamaConfig, LlamaForCausalLM

from sparse_llm.analysis.tables import Table
from sparse_llm.cli.main import main
from sparse_llm.report.comparison import compare
from sparse_llm.report.latex import tabular
from sparse_llm.report.runs import read_runs
from sparse_llm.report.scaling import scalings
from sparse_llm.report.summary import describe
from tests.analysis.folders import NEURONS, read_csv, write_run


def sized(folder, overrides=(), **results):
    shape = {"model.heads": 1, "model.intermediate_size": NEURONS, "train.seq_len": 10}
    write_run(folder, shape | dict(overrides), **results)
    (folder / "model" / "config.json").write_text('{"vocab_size": 50}')
    return folder


def test_parameters_and_flops_are_those_of_a_stock_llama_and_less_when_sparse(tmp_path):
    sizes = {"hidden_size": 10, "num_attention_heads": 1, "num_hidden_layers": 3, "intermediate_size": NEURONS}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=50, tie_word_embeddings=True, attn_implementation="eager", **sizes))
    with FlopCounterMode(display=False) as counter:
        model(torch.zeros(1, 10, dtype=torch.long)).logits.sum().backward()
    dense, sparse = read_runs([sized(tmp_path / "a"), sized(tmp_path / "b", {"sparsity.l1": 1e-4})])
    assert (dense.parameters, dense.tokens) == (model.num_parameters(), 10_000)
    assert dense.flops == pytest.approx(1000 * counter.get_total_flops(), rel=0.005)  # it leaves out the norms
    skipped = sum(8 * (NEURONS - 50 - 10 / step) for step in range(6, 11))  # rows, in the sparse steps
    assert dense.flops - sparse.flops == pytest.approx(2 * 3 * 10 * 1000 * skipped)


@pytest.mark.slow
def test_a_sweep_of_two_settings_gets_means_a_grid_and_its_best_config(tmp_path, capsys):
    losses = {}
    for lr in (1e-3, 3e-3, 1e-2):
        for decay in (0.0, 0.1):
            losses[lr, decay] = [3 + math.log(lr / 3e-3) ** 2 - decay + 0.01 * seed**2 for seed in range(3)]
            for seed, loss in enumerate(losses[lr, decay]):
                settings = {"train.lr": lr, "train.weight_decay": decay, "train.seed": seed}
                sized(tmp_path / f"{lr}-{decay}-{seed}", settings, loss=loss)
    main(["report", str(tmp_path), "--no-analyze"])
    assert "The best config is lr=3e-3 weight_decay=0.1" in capsys.readouterr().out
    rows = read_csv(tmp_path / "report" / "configs.csv")
    assert len(rows) == 6
    for row in rows:
        own = losses[float(row["train.lr"]), float(row["train.weight_decay"])]
        found = float(row["val_loss"]), float(row["val_loss_std"]), float(row["seeds"])
        assert found == pytest.approx((statistics.mean(own), statistics.stdev(own), 3))
    for name in ("grid-train.weight_decay-train.lr", "loss-by-train.lr", "loss-by-train.weight_decay"):
        assert (tmp_path / "report" / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_the_time_that_a_family_saves_is_read_at_the_lowest_common_loss(tmp_path):
    for layers in (1, 2, 4):  # the loss falls by 0.5 for each doubling of the time
        loss, shape = 5 - math.log2(layers) / 2, {"model.layers": layers, "train.lr": 0.01 / layers}
        sized(tmp_path / f"dense{layers}", shape | {"model.activation": "silu"}, loss=loss, speed=1000 / layers)
        sized(tmp_path / f"sparse{layers}", shape | {"sparsity.l1": 1e-4}, loss=loss + 0.25, speed=4000 / layers)
    comparison = compare(read_runs([tmp_path]), 0.02)
    ((dense, sparse),) = scalings(comparison)
    assert (dense.name, sparse.name, len(sparse.line("flops"))) == ("dense", "sparse", 3)
    assert sparse.versus(dense, "seconds") == pytest.approx((4.25, math.sqrt(2) / 4))
    assert "0.35 times the time of dense" in describe(comparison)


def test_scores_are_compared_at_the_same_shots(tmp_path):
    def score(run, name, shots, acc):
        results = {"tasks": {"quiz": {"acc": acc, "num_fewshot": shots}}, "mean_acc": acc, "settings": {}}
        (tmp_path / run / name).write_text(json.dumps(results))

    for seed, name in enumerate("abc"):
        write_run(tmp_path / name, {"train.seed": seed})
    score("a", "eval.json", 0, 0.1)
    score("a", "eval.2.json", 2, 0.5)
    score("b", "eval.json", 2, 0.7)
    score("c", "eval.json", 5, 0.9)
    comparison = compare(read_runs([tmp_path]), 0.02)
    assert comparison.groups[0].measured("comparable_acc") == [0.5, 0.7]
    assert "seed=2 (5 shots)" in describe(comparison)


def test_names_stay_text_in_latex():
    text = tabular(Table(["config"], [["[a]_50%&\\input{x}$#~^--é日"]]))
    escaped = (
        r"{[a]\_50\%\&\textbackslash{}input\{x\}\$\#\textasciitilde{}\textasciicircum{}-{}-é\textbackslash{}u65e5}"
    )
    assert escaped in text
