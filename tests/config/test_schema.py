"""One schema: types, defaults, and the folder names that follow from them."""

import json
import random
import shutil
import subprocess
import sys
from dataclasses import FrozenInstanceError, dataclass, field

import hydra
import pytest
import yaml
from pydantic import PositiveInt

import sparse_llm
from sparse_llm.cli.main import main
from sparse_llm.config.identity import folder_name
from sparse_llm.config.schema import Config
from sparse_llm.errors import ConfigError
from sparse_llm.settings import defaults_of, flatten, parse
from sparse_llm.training.api import RunResult
from tests.training.runs import ROOT

# As `train.dry_run=true` printed them in the latest release. The first release gave the first three too.
RELEASED_NAMES = {
    "recipe=0.5b": "0.5b-633e7bbc",
    "recipe=small_adamw run.name=small": "small-86a80263",
    "recipe=quickstart_adamw run.name=quickstart": "quickstart-90a3997d",
    "recipe=quickstart": "quickstart-e65a96f0",
    "recipe=small sparsity.l1=0 train.schedule=cosine": "small-3a48226b",
    "recipe=2b kernels.backend=dense model.qk_norm=true": "2b-b9557996",
    "recipe=1b data=fineweb_edu sparsity.target=0.005 data.stream=false": "1b-50826415",
    "model=paper model.rope_scaling={rope_type:linear,factor:4.0}": "quickstart-9ff77e46",
    "data.mix=[{repo:a/b,weight:3},{repo:c/d,weight:1.0}]": "quickstart-6c73d959",
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("command", RELEASED_NAMES)
def test_default_folders_have_their_released_names(command):
    assert folder_name(sparse_llm.load_config(*command.split())) == RELEASED_NAMES[command]


@pytest.mark.slow
def test_a_field_that_is_added_in_one_place_works_and_renames_no_folder(tmp_path):
    for folder in ("sparse_llm", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    schema = tmp_path / "sparse_llm/config/schema.py"
    fields = "    z_loss: float = 1e-4\n    stages: list[int] | str = 'all'\n    verbose: MayChange[bool] = False\n"
    schema.write_text(schema.read_text().replace("class TrainConfig:\n", f"class TrainConfig:\n{fields}"))
    script = f"""
import json, sparse_llm
from sparse_llm.config.identity import changed_settings, folder_name, stored_settings
from sparse_llm.storage.run_folder import RunFolder
names = {{command: folder_name(sparse_llm.load_config(*command.split())) for command in {list(RELEASED_NAMES)}}}
changes = ("train.z_loss=0", "train.stages=[1,2e3]", "train.verbose=true")
changed = [sparse_llm.load_config("recipe=0.5b", change) for change in changes]
old = stored_settings(RunFolder({str(ROOT / "tests/fixtures/format-1/run")!r}))
print(json.dumps([names, list(map(folder_name, changed)), changed[1].train.stages, old["train.z_loss"]]))
"""
    names, changed, stages, in_an_old_run = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert names == RELEASED_NAMES
    assert len(set(changed)) == 3 and changed[2] == names["recipe=0.5b"]
    assert (stages, in_an_old_run) == ([1, 2000], 1e-4)


def test_no_base_config_repeats_a_default():
    """Recipes may: a released recipe keeps its values."""
    defaults = defaults_of(Config)
    for path in (ROOT / "configs").glob("*.yaml"):
        assert not flatten(yaml.safe_load(path.read_text())).keys() & defaults.keys(), path


@dataclass(frozen=True)
class Odd:
    sizes: list[PositiveInt] = field(default_factory=list)
    either: int | str = 0
    weights: dict[str, float] | None = None


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"sizes": [1, 2e3]}, Odd(sizes=[1, 2000])),
        ({"either": "7"}, Odd(either="7")),
        ({"either": 7.0}, Odd(either=7)),
        ({"weights": {"a": 1}}, Odd(weights={"a": 1.0})),
    ],
)
def test_lists_unions_and_mappings_are_parsed(values, expected):
    assert repr(parse(Odd, values)) == repr(expected)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"sizes": 3}, "sizes=3 is not valid; use a list"),
        ({"sizes": [1, "a"]}, 'sizes="a" is not valid; use a whole number'),
        ({"sizes": [0]}, "sizes=0 is out of range; use a value above 0"),
        ({"either": [1.0]}, "use a whole number or text"),
        ({"either": 1.5}, "use a whole number or text"),
    ],
)
def test_they_are_refused_by_key(values, words):
    with pytest.raises(ConfigError, match=words):
        parse(Odd, values)


def test_any_value_for_any_key_is_kept_or_refused_by_name():
    config, rng = sparse_llm.load_config().as_dict(), random.Random(0)
    values = [None, True, 0, -1, 3, 2.0, 0.5, 1e400, float("nan"), "", "cpu", [], [1.0], {"a": 1}]
    for key in flatten(config):
        for value in rng.sample(values, 5):
            changed = json.loads(json.dumps(config))
            *section, name = key.split(".")
            (changed[section[0]] if section else changed)[name] = value
            try:
                kept = parse(Config, changed).as_dict()
            except ConfigError as error:
                assert str(error).startswith(f"{key}=")
            else:
                kept = (kept[section[0]] if section else kept)[name]
                assert kept in (value, str(value)) or kept != kept
                assert isinstance(kept, bool) == isinstance(value, bool)


def test_load_config_gives_what_the_command_line_gives(tmp_path, monkeypatch):
    (mine := tmp_path / "mine/recipe/mine.yaml").parent.mkdir(parents=True)
    mine.write_text("# @package _global_\ndefaults: [small, _self_]\ntrain: {steps: 77}\n")
    words, trained = ["--config-dir", "mine", "recipe=mine", "model.gated=false", "run.dir=a [b]"], []
    monkeypatch.setattr("sparse_llm.cli.train_job.train", lambda config: trained.append(config) or RunResult("", []))
    main(["train", *words])
    config = sparse_llm.load_config(*words)
    assert [config] == trained and (config.sparsity.warmup_steps, config.run.name) == (77, "mine")
    for section in (config, config.data, config.train):
        with pytest.raises(FrozenInstanceError):
            section.steps = 1


def test_load_config_works_inside_another_hydra_application(tmp_path):
    (tmp_path / "theirs.yaml").write_text("size: 3")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert sparse_llm.load_config("recipe=small").run.name == "small"
        assert hydra.compose("theirs").size == 3


@pytest.mark.parametrize("word", ["train.stepz=1", "recipe=7b", "train.steps=0", "train.lr=1,2", "--multirun"])
def test_its_errors_are_exceptions(word):
    with pytest.raises(sparse_llm.SparseLlmError, match=word.partition("=")[0]):
        sparse_llm.load_config(word)
