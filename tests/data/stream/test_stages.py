"""A mixture's weights change, and each source goes on where it was."""

import json
import random
import signal
from collections import Counter
from functools import partial
from itertools import pairwise

import pytest
import torch

from sparse_llm.data.config import DataConfig
from sparse_llm.data.corpus import open_corpus
from sparse_llm.data.errors import DataError
from tests.data.corpora import make_corpus, take, take_on_ranks, validation_texts
from tests.data.shards import writers
from tests.data.test_mixture import letters
from tests.training.runs import TINY, assert_identical, launch, metrics, refusal, signal_after
from tests.training.test_divergence import follow, spoil

TEXTS = [letters(alphabet, 1500, 3) for alphabet in ("abcdef", "mnopqr")]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stages")
    for index, texts in enumerate(TEXTS):
        (folder / f"{index}.txt").write_text("\n".join(texts))
    return [str(folder / f"{index}.txt") for index in range(2)]


def options(files, weights=(7, 1), stages=()):
    mix = [{"files": file, "weight": weight} for file, weight in zip(files, weights, strict=True)]
    stages = [{"from_step": step, "weights": list(weights)} for step, weights in stages] or None
    return {"name": "local", "vocab_size": 300, "text_unit": "line", "mix": mix, "stages": stages}


def read(corpus, cuts, ranks, **shape):
    """As the trainer does, from the union of the ranks' states at each cut."""
    parts, state = [], None
    for (start, end), world_size in zip(pairwise(cuts), ranks, strict=False):
        tokens, state = take_on_ranks(corpus, end - start, world_size, state=state, step=start, **shape)
        parts.append(tokens)
    return torch.cat(parts), state


def sources_of(corpus, tokens):
    texts = corpus.tokenizer.batch_decode(tokens.flatten(0, 1), skip_special_tokens=True)
    return torch.tensor([bool(set(text) & set("mnopqr")) for text in texts], dtype=torch.float).view(len(tokens), -1)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_any_ranks_and_restarts_give_the_same_batches_with_each_stages_weights(tmp_path, files, seed):
    rng = random.Random(seed)
    weights = [rng.choice([(7, 1), (1, 0), (0, 1), (1, 2.5)]) for _ in range(3)]
    corpus = make_corpus(tmp_path / "data", **options(files, weights[0], [(11, weights[1]), (21, weights[2])]))
    whole, state = read(corpus, [1, 11, 21, 31], [1, 1, 1], batch_size=12)
    cuts = sorted({1, 11, 21, 31, *rng.sample(range(2, 31), 3)})
    again, same_state = read(corpus, cuts, rng.choices([1, 2, 3, 4], k=6), batch_size=12)
    assert torch.equal(again, whole) and same_state == state
    for rows, (first, second) in zip(sources_of(corpus, whole).chunk(3), weights, strict=True):
        assert rows.mean() == pytest.approx(second / (first + second), abs=0.02)
    last = take(corpus, 1, batch_size=12, state=state, step=31)[0]
    assert last.shares[1] == pytest.approx(sources_of(corpus, torch.cat([whole, last.tokens[None]])).mean())


def test_a_source_that_gains_weight_gains_lanes_and_reads_each_document_once(tmp_path, files):
    corpus = make_corpus(tmp_path / "data", **options(files, stages=[(4, (0, 1))]))
    first = take(corpus, 3, batch_size=8, seq_len=128)
    second = take(corpus, 40, batch_size=8, seq_len=128, state=first[-1].state, step=4)
    assert first[-1].state["order"]["lanes"] == [7, 1] and second[0].state["stage"]["lanes"] == [7, 8]
    assert second[-1].passes[0] == first[-1].passes[0]
    streams = [[batch.tokens[row, :-1] for batch in second] for row in range(8)]
    streams[first[-1].state["lane_7"][0] % 8][:0] = [batch.tokens[7, :-1] for batch in first]
    lanes = [corpus.tokenizer.decode(torch.cat(stream)).split("<|endoftext|>")[:-1] for stream in streams]
    training = set(TEXTS[1]) - set(validation_texts(corpus, 1000))
    half = Counter(text for lane in lanes for text in lane[: len(training) // 16])
    assert set(half.values()) == {1}
    assert {text for lane in lanes for text in lane} == training
    assert second[-1].passes[1] == pytest.approx(sum(map(len, lanes)) / len(training), rel=0.05)


def test_the_batches_before_a_stage_do_not_depend_on_it(tmp_path, files):
    plain = make_corpus(tmp_path / "data", **options(files))
    staged = open_corpus(DataConfig(**options(files, stages=[(6, (1, 9))])), tmp_path / "data")
    assert [batch.state for batch in take(plain, 5)] == [batch.state for batch in take(staged, 5)]


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        ({"from_step": 3, "weights": [1, 1]}, "use a list of stages"),
        ([{"step": 3, "weights": [1, 1]}], "use a list of stages"),
        ([{"from_step": 0, "weights": [1, 1]}], "=0 is not valid"),
        ([{"from_step": 2.5, "weights": [1, 1]}], "=2.5 is not valid"),
        ([{"from_step": 5, "weights": [1, 1]}] * 2, "rising order"),
        ([{"from_step": 5, "weights": [1]}], "give 2 numbers"),
        ([{"from_step": 5, "weights": [0, 0]}], "one above"),
        ([{"from_step": 5, "weights": [2, -1]}], "no weight below 0"),
    ],
)
def test_bad_stages_are_refused(files, stages, words):
    with pytest.raises(DataError, match=words):
        DataConfig(**options(files) | {"stages": stages}).check()
    with pytest.raises(DataError, match=r"name its sources in data\.mix"):
        DataConfig(stages=[{"from_step": 3, "weights": [1]}]).check()


def mix(files, first=7, second=1):
    return f"data.mix=[{{files:{files[0]},weight:{first}}},{{files:{files[1]},weight:{second}}}]"


def stage(step):
    return f"data.stages=[{{from_step:{step},weights:[1,3]}}]"


def losses(run):
    return [row["loss/ce"] for row in metrics(run)]


@pytest.mark.slow
def test_a_run_killed_on_each_side_of_a_stage_reads_the_same_batches_on_other_ranks(tmp_path, files):
    """On token shards and streamed JSON Lines. At a learning rate of 0, a step's loss tells which batch it read."""
    tokenizer = make_corpus(tmp_path / "text", **options(files)).tokenizer
    tokenizer.save_pretrained(tmp_path / "tokenizer")
    writers.megatron(tmp_path / "ids", tokenizer(TEXTS[0])["input_ids"])
    (tmp_path / "b.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in TEXTS[1]))
    command = (*TINY, mix([tmp_path / "ids.bin", tmp_path / "b.jsonl"]), "data.stream=true", stage(9))
    command += (f"data.tokenizer={tmp_path / 'tokenizer'}", "train.lr=0", "sparsity.reinit=0", "checkpoint.every=4")
    said = launch(*command, f"run.dir={tmp_path / 'whole'}").check().outputs[0]
    assert "From step 9 the sources give 25%, 75%" in said and "Source 1 gives 50% of the tokens" in said
    run = tmp_path / "killed"
    for step, ranks in ((6, 1), (10, 2), (14, 4)):  # resumed before, at and after the stage's start
        assert any(
            launch(*command, f"run.dir={run}", ranks=ranks, prepare=partial(signal_after, step, signal.SIGKILL)).codes
        )
    launch(*command, f"run.dir={run}", ranks=2).check()
    assert losses(run) == pytest.approx(losses(tmp_path / "whole"), abs=1e-5)
    for key in ("data/share/1", "data/passes/0", "data/passes/1"):
        assert [row[key] for row in metrics(run)] == pytest.approx([row[key] for row in metrics(tmp_path / "whole")])
    assert metrics(run)[-1]["data/share/1"] == 0.5


@pytest.mark.slow
def test_only_the_stages_that_lie_ahead_may_change(tmp_path, files, capsys):
    command = (*TINY, mix(files), "data.text_unit=line", "train.schedule=wsd", "train.decay_steps=5")
    launch(*command, stage(16), f"run.dir={tmp_path / 'whole'}").check()
    run = f"run.dir={tmp_path / 'run'}"
    assert any(launch(*command, "train.steps=15", run, prepare=partial(signal_after, 7, signal.SIGTERM)).codes)
    assert "changes the weights of step 7" in refusal(capsys, *command, "train.steps=15", stage(7), run)
    launch(*command, "train.steps=15", stage(11), run).check()
    assert "changes the weights of step 11" in refusal(capsys, *command, "train.steps=15", stage(16), run)
    launch(*command, stage(16), run).check()  # an extension, which goes back to before the decay
    assert_identical(tmp_path / "run", tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sequel_with_new_weights_and_a_retry_read_what_a_stage_does(tmp_path, files):
    frozen = (*TINY, "data.text_unit=line", "train.lr=0", "sparsity.reinit=0")
    launch(*frozen, mix(files), stage(13), f"run.dir={tmp_path / 'whole'}").check()
    launch(*frozen, mix(files), "train.steps=12", f"run.dir={tmp_path / 'first'}").check()
    sequel = (f"train.init_from={tmp_path / 'first'}", "train.continue_data=true", "train.steps=8")
    launch(*frozen, mix(files, 1, 3), *sequel, f"run.dir={tmp_path / 'second'}").check()
    assert losses(tmp_path / "second") == pytest.approx(losses(tmp_path / "whole")[12:], abs=1e-5)
    diverging = partial(spoil, range(12, 99))
    follow(launch(*frozen, mix(files), stage(13), f"run.dir={tmp_path / 'bad'}", prepare=diverging), tmp_path, False)
    assert losses(tmp_path / "bad-retry") == pytest.approx(losses(tmp_path / "whole")[10:], abs=1e-5)
