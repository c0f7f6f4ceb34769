"""What a run measures on held-out text and on tasks while it trains."""

import json
import math

import pytest
import torch
import torch.nn.functional as F

from sparse_llm import load_config
from sparse_llm.cli.main import main
from sparse_llm.data.corpus import open_corpus
from tests.training.runs import launch, metrics, refusal, weights, write_documents

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("ranks", "parallel"), [(1, "ddp"), (2, "fsdp")])
def test_the_held_out_metrics_are_those_of_stock_transformers(tiny, tmp_path, ranks, parallel):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    text = tmp_path / "held-out.jsonl"
    text.write_text("".join(json.dumps({"text": f"abc {n} naïve 語 dead"}) + "\n" for n in range(4)))
    command = [
        *tiny,
        f"data.validation_files={text}",
        "sparsity.l1=1e-3",
        "train.validation_tokens=48",
        "sparsity.reinit=0",
        "train.micro_batch_size=1",
    ]
    run = tmp_path / "run"
    (output, *_) = launch(*command, f"parallel={parallel}", f"run.dir={run}", ranks=ranks).check().outputs
    rows = open_corpus(load_config(*command).data, run / "data").validation_rows(16, 3)
    stock, hidden = AutoModelForCausalLM.from_pretrained(run / "model"), []
    for layer in stock.model.layers:
        layer.mlp.down_proj.register_forward_pre_hook(lambda _, inputs: hidden.append(inputs[0].flatten(0, 1)))
    nats = F.cross_entropy(stock(rows[:, :-1]).logits.flatten(0, 1), rows[:, 1:].flatten(), reduction="sum").item()
    tokenizer, targets = AutoTokenizer.from_pretrained(run / "model"), rows[:, 1:].flatten().tolist()
    # In a byte-level BPE, each character of a token stands for one byte.
    size = sum(len(token) for token in tokenizer.convert_ids_to_tokens(targets) if token != tokenizer.eos_token)
    dead = (torch.stack(hidden) == 0).all(1).double().mean().item()
    last = metrics(run)[-1]
    assert last["val/bpb"] == pytest.approx(nats / math.log(2) / size, rel=1e-5)
    assert last["val/perplexity"] == pytest.approx(math.exp(nats / len(targets)), rel=1e-4)
    assert last["val/dead_fraction"] == pytest.approx(dead) and 0 < dead != last["sparsity/dead_fraction"]
    low, high = sorted(last[f"layer_nonzeros/{layer}"] for layer in range(2))
    assert f"from {low:.1f} to {high:.1f} by layer), {dead:.1%} dead on held-out text" in output


@pytest.mark.parametrize(("ranks", "parallel"), [(1, "ddp"), (2, "fsdp")])
def test_scoring_during_training_changes_nothing(tiny, tmp_path, ranks, parallel):
    held_out = write_documents(tmp_path / "held-out.jsonl", 40, seed=1)
    command = [*tiny, f"data.validation_files={held_out}", f"parallel={parallel}", "checkpoint.every=10"]
    plain, scored, tasks = tmp_path / "plain", tmp_path / "scored", ("eval.tasks=[heldout]", "eval.limit=12")
    launch(*command, f"run.dir={plain}", ranks=ranks).check()
    launch(*command, *tasks, "eval.every=5", f"run.dir={scored}", ranks=ranks).check()
    torch.testing.assert_close(weights(scored), weights(plain), rtol=0, atol=0)
    rows = metrics(scored)
    for row, wanted in zip(rows, metrics(plain), strict=True):
        assert {key: value for key, value in wanted.items() if not key.startswith("perf/")}.items() <= row.items()
    assert [row["step"] for row in rows if "eval/heldout/acc" in row] == [5, 10, 15, 20]
    assert not list(scored.glob(".scored*"))
    main(["evaluate", f"checkpoint={scored / 'checkpoints/step-10'}", *tasks, "dtype=fp32"])
    for row, file in ((rows[9], "eval-step-10.json"), (rows[-1], "eval.json")):
        scores = json.loads((scored / file).read_text())["tasks"]["heldout"]
        assert (row["eval/heldout/acc"], row["eval/heldout/acc_stderr"]) == (scores["acc"], scores["acc_stderr"])


def test_a_task_that_fails_does_not_stop_the_training(tiny, tmp_path):
    task = tmp_path / "broken.yaml"
    task.write_text(
        f"task: broken\ndataset_path: json\ndataset_kwargs: {{data_files: {tmp_path / 'missing.json'}}}\n"
        "test_split: train\noutput_type: loglikelihood\ndoc_to_text: a\ndoc_to_target: b\n"
    )
    (output,) = launch(*tiny, f"eval.tasks=['{task}']", "eval.every=8", f"run.dir={tmp_path / 'run'}").outputs
    assert "Warning: step 8 has no task scores, and training goes on." in output and "Training finished" in output


def test_scoring_without_tasks_is_refused(tiny, tmp_path, capsys):
    assert "eval.every has no effect without tasks" in refusal(capsys, *tiny, "eval.every=5", f"run.dir={tmp_path}")
