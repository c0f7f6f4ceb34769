"""A mixture gives the same guarantees as a single source."""

import json
import random
import shutil
import signal
from collections import Counter
from functools import partial

import pytest
import torch

from sparse_llm.cli.main import main
from sparse_llm.data.config import DataConfig
from sparse_llm.data.corpus import held_out_documents, open_corpus
from sparse_llm.data.errors import DataError
from sparse_llm.data.stream.row_assignment import RowAssignment
from tests.data.corpora import make_corpus, numbered_texts, stack, take, take_on_ranks, write_jsonl
from tests.data.hub_server import parquet_bytes
from tests.training.runs import TINY, assert_identical, assert_same_curve, launch, metrics, signal_after


def letters(alphabet, count, words):
    rng = random.Random(alphabet)
    return [" ".join("".join(rng.choices(alphabet, k=4)) for _ in range(words)) for _ in range(count)]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Long documents, short ones and a few of another format. Each source has letters of its own."""
    folder = tmp_path_factory.mktemp("sources")
    (folder / "few.csv").write_text("\n".join(["body", *letters("xyz", 20, 8)]))
    return [
        {"files": write_jsonl(folder / "long.jsonl", letters("abc", 60, 900)), "weight": 5},
        {"files": write_jsonl(folder / "short.jsonl", letters("mno", 4000, 4)), "weight": 3},
        {"files": str(folder / "few.csv"), "text_column": "body", "weight": 1.3},
    ]


@pytest.fixture
def mix(sources):
    """A copy that a test may change."""
    return [dict(source) for source in sources]


@pytest.fixture(scope="module")
def corpus(sources, tmp_path_factory):
    return make_corpus(tmp_path_factory.mktemp("mixture") / "data", mix=sources)


@pytest.mark.parametrize("batch_size", [4, 6, 32])
def test_weights_are_fractions_of_the_tokens(corpus, batch_size):
    batches = take(corpus, 40, batch_size=batch_size)
    rows = [set(corpus.tokenizer.decode(row, skip_special_tokens=True)) for row in stack(batches).flatten(0, 1)]
    shares = [sum(bool(row & set(own)) for row in rows) / len(rows) for own in ("abc", "mno", "xyz")]
    assert shares == pytest.approx([5 / 9.3, 3 / 9.3, 1.3 / 9.3], abs=0.01)
    assert batches[-1].shares == pytest.approx(shares)


@pytest.mark.parametrize("seed", range(20))
def test_each_row_goes_to_one_lane_and_no_fraction_drifts(seed):
    rng = random.Random(seed)
    weights = [rng.lognormvariate(0, 2) for _ in range(rng.randint(2, 10))]
    shares, size = [weight / sum(weights) for weight in weights], rng.choice([1, 2, 7, 16, 64])
    assignment, rows = RowAssignment(shares, [rng.randint(1, 3) for _ in shares], size), Counter()
    for batch in range(100):
        assigned = assignment.rows_of(batch)
        assert sorted(row for own in assigned.values() for row in own) == list(range(size))
        rows.update(assignment.lane_sources[lane][0] for lane, own in assigned.items() for _ in own)
        assert all(abs(rows[i] - share * size * (batch + 1)) < 3 for i, share in enumerate(shares))


@pytest.mark.parametrize(("first", "then"), [(1, 4), (2, 3), (6, 1), (12, 2)])
def test_any_ranks_read_the_same_tokens_across_a_resume(corpus, first, then):
    before, state = take_on_ranks(corpus, 17, first, batch_size=12)
    after, _ = take_on_ranks(corpus, 23, then, batch_size=12, state=state)
    assert torch.equal(torch.cat([before, after]), stack(take(corpus, 40, batch_size=12)))


def test_a_document_that_one_source_holds_out_is_read_in_no_other(tmp_path):
    texts = numbered_texts(300, most_words=5)
    mix = [
        {"files": write_jsonl(tmp_path / f"{name}.jsonl", some), "weight": 1}
        for name, some in (("a", texts[:200]), ("b", texts[100:]))
    ]
    mix[0]["validation_files"] = write_jsonl(tmp_path / "held.jsonl", texts[250:])
    corpus = make_corpus(tmp_path / "data", mix=mix)
    batches = take(corpus, 60, batch_size=2, seq_len=256)
    assert min(batches[-1].passes) > 1
    streams = (corpus.tokenizer.decode(stream.flatten()) for stream in stack(batches)[..., :-1].transpose(0, 1))
    read = {text for stream in streams for text in stream.split(corpus.tokenizer.eos_token)[:-1]}
    held = set(held_out_documents(tmp_path / "data"))
    assert held > set(texts[250:])
    assert read == set(texts) - held


def test_an_outage_of_one_source_is_survived(hub, tmp_path, mix):
    hub.publish("owner/edu", {f"{i}.parquet": parquet_bytes(numbered_texts(80, i)) for i in range(6)})
    sources = [mix[0], {"repo": "owner/edu", "stream": True, "weight": 5}]
    options = {"name": "local", "vocab_size": 300, "mix": sources, "endpoint": hub.url, "backoff": 0.001}
    corpus = make_corpus(tmp_path / "data", **options)
    clean = stack(take(corpus, 30, seq_len=256))
    impatient = open_corpus(DataConfig(**options, retries=1, prefetch=1), tmp_path / "data")
    with impatient.batches(seed=0, batch_size=4, seq_len=256) as loader:
        batches = [next(loader)]
        hub.outage = 503
        with pytest.raises(DataError, match="HTTP 503"):
            batches.extend(loader)
    hub.outage = None
    hub.fail_at_random(0.2, faults=(503, 429))
    batches += take(corpus, 30 - len(batches), seq_len=256, state=batches[-1].state)
    assert torch.equal(stack(batches), clean)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"weight": 0}, "its weight is 0"),
        ({"weight": "3"}, "its weight is '3'"),
        ({"file": "a"}, "file is not a key of one source"),
        ({"files": None}, "neither files nor repo"),
        ({"files": "nowhere"}, "nowhere"),
        ({"text_column": "body"}, "body"),
    ],
)
def test_a_bad_source_is_refused_by_its_number(tmp_path, mix, change, words):
    mix[1] |= change
    with pytest.raises(DataError, match=f"In source 1 of data.mix: .*{words}"):
        make_corpus(tmp_path / "data", mix=mix)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [(1, 2), pytest.param((2, 4), marks=pytest.mark.exhaustive)], ids=str)
def test_a_run_on_a_mixture(tmp_path, mix, capsys, ranks):
    sources = ",".join("{" + ",".join(f"{k}:{json.dumps(v)}" for k, v in entry.items()) + "}" for entry in mix)
    command, one = [*TINY, f"data.mix=[{sources}]", "train.seq_len=128", "train.steps=40"], tmp_path / "one"
    # Smooth, since in 40 steps a ReLU that rounding flips would part the curves.
    command += ["model.activation=silu", "kernels.backend=dense", "sparsity.l1=0", "sparsity.reinit=0"]
    said = launch(*command, f"run.dir={one}").check().outputs[0]
    assert "Source 0 gives 53.8% of the tokens" in said
    assert "Warning: source 2 will be repeated" in said and "Warning: source 0" not in said
    last = metrics(one)[-1]
    assert f"{last['data/passes/2']:.2f} passes" in said
    assert last["val/ce"] == pytest.approx(sum(last[f"val/ce/{i}"] * mix[i]["weight"] / 9.3 for i in range(3)))
    assert last["data/share/1"] == pytest.approx(3 / 9.3, abs=0.01)
    kill = partial(signal_after, 13, signal.SIGKILL)
    assert any(launch(*command, f"run.dir={tmp_path / 'other'}", ranks=ranks[0], prepare=kill).codes)
    if ranks[0] == 1:  # at the same number of ranks, a resume is exact
        same = shutil.copytree(tmp_path / "other", tmp_path / "same")
        assert "Resuming" in launch(*command, f"run.dir={same}").check().outputs[0]
        assert_identical(same, one)
    assert "Resuming" in launch(*command, f"run.dir={tmp_path / 'other'}", ranks=ranks[1]).check().outputs[0]
    assert_same_curve(tmp_path / "other", one)
    assert metrics(tmp_path / "other")[-1]["data/passes/2"] == pytest.approx(last["data/passes/2"])
    main(["report", str(one), str(tmp_path / "other"), "--out", str(tmp_path / "report")])
    assert f"{last['val/ce']:.4f}" in capsys.readouterr().out
