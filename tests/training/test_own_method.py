"""An activation, a penalty or an optimiser of the user's own, through every command."""

import json
import os
import runpy
import shutil
import sys

import pytest
import torch
import torch.nn.functional as F
from transformers import AutoModelForCausalLM
from transformers.activations import ACT2FN

import sparse_llm
from sparse_llm import plugins
from sparse_llm.cli.main import main
from sparse_llm.model.mlp import Mlp
from sparse_llm.sparsity import activations, penalties
from tests.models import last_words
from tests.swap.families import hooked_hidden
from tests.training.runs import ROOT, assert_identical, assert_same_curve, launch, metrics, refusal, write_documents
from tests.training.test_step import L1, TOKENS, gradients, learner

pytestmark = pytest.mark.slow
PLUGINS = "examples.shifted_relu, examples.hoyer_penalty"
OWN = ["model.activation=shifted_relu", "sparsity.penalty=hoyer", "kernels.backend=auto"]


@pytest.fixture(autouse=True)
def _forget_what_a_test_registers():
    tables = (activations.ACTIVATIONS, penalties.PENALTIES, plugins.OPTIMIZERS, ACT2FN)
    before = [set(table) for table in tables]
    yield
    for table, names in zip(tables, before, strict=True):
        for name in set(table) - names:
            del table[name]
    plugins._import.cache_clear()
    for name in [name for name in sys.modules if name.startswith("examples")]:
        del sys.modules[name]


@pytest.fixture(scope="module")
def command(tiny, tmp_path_factory):
    held_out = write_documents(tmp_path_factory.mktemp("held") / "text.jsonl", 40, seed=1)
    return [*tiny, f"data.validation_files={held_out}", "eval.limit=4"]


@pytest.fixture(scope="module")
def own_run(command, tmp_path_factory):
    run = tmp_path_factory.mktemp("own") / "run"
    output = launch(*command, *OWN, "sparsity.target=0.1", f"run.dir={run}", env={"SPARSE_LLM_PLUGINS": PLUGINS})
    assert "kernels dense (shifted_relu has no kernel)" in output.check().outputs[0]
    return run


def test_the_controller_and_reinitialisation_work_on_any_rank_layout(command, own_run, tmp_path):
    rows = metrics(own_run)
    assert rows[-1]["sparsity/active_fraction"] < rows[0]["sparsity/active_fraction"] / 2
    assert rows[-1]["sparsity/l1"] != 3e-4 and any(row["sparsity/dead_fraction"] for row in rows)
    overrides = ["sparsity.target=0.1", "parallel=fsdp", "train.activation_checkpointing=true", f"run.dir={tmp_path}"]
    launch(*command, *OWN, *overrides, ranks=2, env={"SPARSE_LLM_PLUGINS": PLUGINS}).check()
    assert_same_curve(tmp_path, own_run)


def test_every_command_takes_the_run_with_its_plugin_and_names_it_without(own_run, tmp_path, monkeypatch, capsys):
    run = str(shutil.copytree(own_run, tmp_path / "run"))
    commands = [
        ["evaluate", f"checkpoint={run}", "eval.tasks=[heldout]", "eval.limit=4"],
        ["evaluate", f"checkpoint={run}/checkpoints/step-20", "eval.tasks=[heldout]", "eval.limit=4", "weights=int8"],
        ["generate", run, "ab", "--max-new-tokens", "3"],
        ["analyze", run],
        ["export", run, str(tmp_path / "export")],
    ]
    for arguments in commands:
        assert "'shifted_relu' is not registered" in last_words(capsys, *arguments)
    assert not any(name.startswith("examples") for name in sys.modules)  # a checkpoint causes no import
    monkeypatch.setenv("SPARSE_LLM_PLUGINS", PLUGINS)
    for arguments in (*commands, ["report", run]):
        main(arguments)
    analysis, scores = (json.loads((tmp_path / "run" / name).read_text()) for name in ("analysis.json", "eval.json"))
    trained = metrics(own_run)[-1]["val/nonzeros"]
    assert sum(layer["mean_nonzeros"] for layer in analysis["layers"]) / 2 == pytest.approx(trained, rel=0.3)
    assert scores["nonzeros"] == pytest.approx(trained, rel=0.3) and scores["settings"]["backend"] == "dense"
    assert "shifted_relu" in last_words(capsys, "export", run, str(tmp_path / "model.gguf"))


def test_the_gradient_is_that_of_the_penalty_on_the_stock_model_in_float64(tmp_path):
    from sparse_llm.storage.huggingface import stock_name, write_model

    runpy.run_path(str(ROOT / "examples/shifted_relu.py"))
    sparse_llm.register_penalty("deeper", lambda hidden, layer: (1 + layer) * hidden.square().sum(-1))
    ours = learner(*OWN, "sparsity.penalty=deeper", "train.micro_batch_size=2")
    write_model(tmp_path, ours.model.config, ours.model.state_dict(), context=16)
    stock = AutoModelForCausalLM.from_pretrained(tmp_path, dtype=torch.float64)
    hidden = hooked_hidden(stock)
    ce = F.cross_entropy(stock(TOKENS[:, :-1]).logits.flatten(0, 1), TOKENS[:, 1:].flatten())
    (ce + 64 * L1 * (hidden[0].square().sum(-1).mean() + 2 * hidden[1].square().sum(-1).mean()) / 2).backward()
    ours.accumulate_gradients(TOKENS, L1)
    for name, gradient in gradients(ours).items():
        expected = stock.get_parameter(stock_name(name)).grad
        assert ((gradient.T if name.endswith("down") else gradient) - expected).norm() < 1e-5 * expected.norm()


class Learned(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.threshold = torch.nn.Parameter(torch.tensor([0.2]))
        self.register_buffer("slope", torch.tensor(1.5))
        self.register_buffer("limit", torch.tensor(2.0), persistent=False)

    def forward(self, x):
        return (self.slope * (x - self.threshold)).relu().minimum(self.limit)


def register_learned():
    sparse_llm.register_activation("learned", Learned)


def validation_loss(run, **options):
    model, tokens = sparse_llm.load(run, device="cpu", **options), TOKENS[:, :16]
    return model(tokens, labels=tokens).loss.item()


@pytest.mark.parametrize(
    ("activation", "overrides"),
    [
        ("learned", "train.dtype=bf16"),
        ("learned", "parallel=fsdp"),
        ("gelu_new", "model.gated=true"),
        ("prelu", "model.gated=false"),
    ],
)
def test_a_loaded_model_gives_the_trainers_logits(tiny, tmp_path, activation, overrides):
    register_learned()
    arguments = [*tiny, "kernels.backend=auto", f"model.activation={activation}", overrides, "train.steps=5"]
    launch(
        *arguments,
        f"run.dir={tmp_path}",
        ranks=1 + ("fsdp" in overrides),
        prepare=register_learned,
        job=train_and_probe,
    ).check()
    expected = metrics(tmp_path)[-1]["probe"]
    for path in (tmp_path, tmp_path / "checkpoints/step-5"):
        assert validation_loss(path, dtype=torch.float32) == pytest.approx(expected, rel=1e-5)
    assert validation_loss(tmp_path, weights="int8") == pytest.approx(expected, rel=1e-2)
    if activation == "learned":
        assert 0 < abs(sparse_llm.load(tmp_path).model.layers[0].mlp.act_fn.threshold.item() - 0.2) < 0.1


def train_and_probe(arguments):
    def probe(model, row):
        with torch.no_grad():
            row["probe"] = model(TOKENS[:, :15], TOKENS[:, 1:16])[0]

    sparse_llm.train(sparse_llm.load_config(*arguments[1:]), probe)


@pytest.mark.parametrize("gated", [True, False])
def test_relu2_trains_alike_on_the_kernels_and_dense_and_is_a_stock_model(tiny, tmp_path, gated):
    for backend in ("cpu", "dense"):
        overrides = ["model.activation=relu2", f"model.gated={gated}", f"kernels.backend={backend}", "train.steps=10"]
        train_and_probe(["train", *tiny, *overrides, f"run.dir={tmp_path / backend}"])
    assert_same_curve(tmp_path / "cpu", tmp_path / "dense")
    last, stock = metrics(tmp_path / "cpu")[-1], AutoModelForCausalLM.from_pretrained(tmp_path / "cpu/model")
    assert last["kernels/sparse_layers"] == 2 and stock.config.model_type == ("llama" if gated else "arcee")
    assert stock(TOKENS[:, :16], labels=TOKENS[:, :16]).loss.item() == pytest.approx(last["probe"], rel=1e-5)


def test_an_edited_gradient_keeps_the_kernels_off(tiny, tmp_path, monkeypatch, capsys):
    def straight_through(self, x):
        scores = F.linear(x, self.gate)
        return (scores + (scores.relu() - scores).detach()) * F.linear(x, self.up)

    monkeypatch.setattr(Mlp, "hidden", straight_through)
    monkeypatch.setenv("SPARSE_LLM_MAX_DENSITY", "1")
    assert "formula has been changed" in refusal(capsys, *tiny, f"run.dir={tmp_path}")
    main(["train", *tiny, "kernels.backend=auto", "train.steps=2", f"run.dir={tmp_path}"])
    assert "kernels dense (the MLP's formula has been changed" in capsys.readouterr().out


def resumed_copy(run, command, ranks=1, **options):
    copy = shutil.copytree(run, run.with_name(f"{run.name}-resumed"))
    for path in (copy / "model", *(path for path in copy.glob("checkpoints/*") if path.name != "step-10")):
        shutil.rmtree(path)
    assert "step-10" in launch(*command, f"run.dir={copy}", ranks=ranks, **options).check().outputs[0]
    return copy


def test_top_k_is_swept_resumes_bit_for_bit_and_loads_with_its_own_k(tiny, tmp_path, monkeypatch, capsys):
    command, env = [*tiny, "kernels.backend=auto", "model.activation=top_k"], {"SPARSE_LLM_PLUGINS": "examples.top_k"}
    launch("--multirun", *command, "model.activation_args.k=3,7", f"run.dir={tmp_path / 'sweep'}", env=env).check()
    runs = {metrics(run)[0]["sparsity/max_nonzeros"]: run for run in tmp_path.glob("sweep/quickstart-*")}
    assert runs.keys() == {3, 7}
    monkeypatch.setenv("SPARSE_LLM_PLUGINS", "examples.top_k")
    main(["report", str(tmp_path / "sweep"), "--no-analyze"])
    assert "k=7" in capsys.readouterr().out
    assert_identical(resumed_copy(runs[7], [*command, "model.activation_args={k:7}"], env=env), runs[7])
    assert "activation_args.k was 7 and is now 8" in refusal(
        capsys, *command, "model.activation_args.k=8", f"run.dir={runs[7]}"
    )
    for k, run in runs.items():
        model = sparse_llm.load(run)
        assert (model.config.model_type, model.model.layers[0].mlp.act_fn.k) == ("llama", k)
    tuned = sparse_llm.load_config(*tiny, "kernels.backend=auto", "train.inherit=true", f"train.init_from={runs[3]}")
    assert (tuned.model.activation, tuned.model.activation_args) == ("top_k", {"k": 3})
    monkeypatch.setattr(sys.modules["examples.top_k"].TopK, "forward", lambda self, x: x.relu())
    with pytest.raises(sparse_llm.SparseLlmError, match="this code does not compute"):
        sparse_llm.load(runs[7])


def test_lion_resumes_bit_for_bit_and_is_refused_under_fsdp(tiny, reference, tmp_path):
    command = [*tiny, "train.optimizer=lion", "train.optimizer_args={decay:0.5,betas:[0.8,0.9]}", "train.lr=3e-3"]
    env, run = {"SPARSE_LLM_PLUGINS": "examples.lion"}, tmp_path / "run"
    launch(*command, f"run.dir={run}", ranks=2, env=env).check()
    assert metrics(run)[-1]["loss/ce"] < metrics(run)[0]["loss/ce"] - 0.5
    assert_identical(resumed_copy(run, command, ranks=2, env=env), run)
    refused = launch(*command, "parallel=fsdp", f"run.dir={run}", ranks=2, env=env)
    assert refused.codes == [1, 1] and refused.outputs[0].endswith("use parallel=ddp.\n")


class OddState(torch.optim.Optimizer):
    """Its state has other shapes, dtypes and types than its weights, and its groups change too."""

    def __init__(self, named):
        super().__init__([weight for _, weight in named], {"scale": 1.0})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            group["scale"] *= 0.99
            for weight in group["params"]:
                state = self.state[weight]
                state["count"] = state.get("count", 0) + 1
                state["ups"] = state.get("ups", 0) + (weight.grad > 0).sum(0)
                state["mean"] = (state.get("mean", 0) * 0.9 + weight.grad).bfloat16()
                weight -= (
                    group["lr"] * group["scale"] * (state["mean"] * 3).sign() / (1 + state["ups"] / state["count"])
                )


def register_optimizers():
    sparse_llm.register_optimizer("odd", OddState)
    sparse_llm.register_optimizer("adafactor", torch.optim.Adafactor)


@pytest.mark.parametrize("name", ["odd", "adafactor"])
def test_any_optimisers_state_is_resumed(tiny, tmp_path, name):
    command = [*tiny, f"train.optimizer={name}"]
    launch(*command, f"run.dir={tmp_path / 'run'}", prepare=register_optimizers).check()
    assert_identical(resumed_copy(tmp_path / "run", command, prepare=register_optimizers), tmp_path / "run")


def test_a_penalty_gets_its_settings():
    sparse_llm.register_penalty("power", lambda hidden, _, p: hidden.abs().pow(p).sum(-1))
    own = learner("kernels.backend=dense", "sparsity.penalty=power", "sparsity.penalty_args.p=1")
    assert own.accumulate_gradients(TOKENS, L1).l1_norms == pytest.approx(
        learner().accumulate_gradients(TOKENS, L1).l1_norms
    )


class Noisy(torch.nn.Module):
    def forward(self, x):
        return F.dropout(x.relu(), 0.3, self.training)


def register_noisy():
    torch.seed()
    sparse_llm.register_activation("noisy", Noisy)


def test_noise_follows_the_seed_through_a_resume_recomputation_and_ranks(tiny, reference, tmp_path):
    command = [*tiny, "kernels.backend=auto", "model.activation=noisy", "train.micro_batch_size=4"]
    launch(*command, f"run.dir={tmp_path / 'run'}", prepare=register_noisy).check()
    assert_identical(resumed_copy(tmp_path / "run", command, prepare=register_noisy), tmp_path / "run")
    other = ["train.activation_checkpointing=true", f"run.dir={tmp_path / 'other'}"]
    launch(*command, *other, ranks=2, prepare=register_noisy).check()
    assert_same_curve(tmp_path / "other", tmp_path / "run")
    register_noisy()
    losses = []
    for seed, step in ((0, 1), (0, 1), (1, 1), (0, 2)):
        noisy = learner("kernels.backend=auto", "model.activation=noisy", f"train.seed={seed}")
        noisy.step = step
        losses.append(noisy.accumulate_gradients(TOKENS, L1).ce)
    assert losses[0] == losses[1] and len(set(losses)) == 3


@pytest.mark.parametrize(
    ("overrides", "plugin", "words"),
    [
        ("model.activation=rleu", "", "'rleu' is not registered; use relu, relu2, silu"),
        ("sparsity.penalty=hoyer", "", "add the module that registers it to SPARSE_LLM_PLUGINS"),
        ("sparsity.penalty=hoyer", PLUGINS, "since the penalty hoyer has no kernel; use kernels.backend=dense"),
        ("model.activation=gelu kernels.backend=auto sparsity.target=0.1", "", "gelu, which is never zero"),
        ("sparsity.penalty=scalar kernels.backend=auto", "", "must map [tokens, neurons] to"),
        ("sparsity.penalty=root kernels.backend=auto", "", "add a small epsilon"),
        ("model.activation=top_k kernels.backend=auto", "examples.top_k", "keywords in model.activation_args"),
        ("model.activation_args.inplace=true", "", "has no effect on relu"),
        ("model.activation_args=7", "", "use a mapping"),
        ("sparsity.penalty_args.p=1", "", "has no effect on l1"),
        ("sparsity.penalty=root sparsity.penalty_args.p=1", "", "unexpected keyword argument 'p'"),
        ("train.optimizer=lion", "", "train.optimizer=lion is not registered"),
        ("train.optimizer_args.decay=1", "", "has no effect on adamw"),
        ("train.optimizer=lion train.optimizer_args.dacay=1", "examples.lion", "'dacay'"),
        ("train.seed=0", "nowhere", "No module named 'nowhere'"),
        ("train.seed=0", "examples/hoyer_penalty.py", "write my.plugin"),
    ],
)
def test_mistakes_are_named(tiny, tmp_path, monkeypatch, capsys, overrides, plugin, words):
    sparse_llm.register_penalty("scalar", lambda hidden, _: hidden.abs().mean())
    sparse_llm.register_penalty("root", lambda hidden, _: hidden.abs().sqrt().sum(-1))
    monkeypatch.setenv("SPARSE_LLM_PLUGINS", plugin)
    assert words in refusal(capsys, *tiny, *overrides.split(), f"run.dir={tmp_path}")


def test_built_in_names_cannot_be_taken():
    for register, name, thing in [
        (sparse_llm.register_activation, "relu", Learned),
        (sparse_llm.register_activation, "gelu", Learned),
        (sparse_llm.register_activation, "mine", Learned()),
        (sparse_llm.register_penalty, "l1", abs),
        (sparse_llm.register_optimizer, "muon", abs),
    ]:
        with pytest.raises(sparse_llm.SparseLlmError, match=r"built in|not an instance"):
            register(name, thing)


def run_example(arguments):
    sys.argv = arguments[1:]
    runpy.run_path(sys.argv[0], run_name="__main__")


def test_the_trainer_example_becomes_sparse():
    output = launch(str(ROOT / "examples/transformers_trainer.py"), "40", job=run_example, prepare=alone).check()
    active = [float(line.split()[2][:-1]) for line in output.outputs[0].splitlines() if line.endswith("% active")]
    assert len(active) == 2 and max(active) < 25


def alone():
    for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE"):
        del os.environ[name]


def test_the_t5_example_translates_as_the_stock_model_does(capsys):
    scope = runpy.run_path(str(ROOT / "examples/speed_up_t5.py"))
    text, *layers = capsys.readouterr().out.splitlines()
    stock = type(scope["model"]).from_pretrained("google-t5/t5-small")
    expected = scope["tokenizer"].decode(
        stock.generate(**scope["inputs"], max_new_tokens=20)[0], skip_special_tokens=True
    )
    assert text == expected and "Neuronen" in text
    assert len(layers) == 12 and max(float(line.split()[2][:-1]) for line in layers) < 15
