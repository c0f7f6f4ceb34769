"""The tokens of a step depend on the data, the seed and the batch's shape, and on nothing else."""

import random
from collections import Counter

import pyarrow.parquet as pq
import pytest
import torch

from sparse_llm.data.errors import DataError
from sparse_llm.data.stream.order import permutation
from tests.data.corpora import (
    documents_by_lane,
    first_epoch,
    make_corpus,
    numbered_texts,
    stack,
    take,
    take_on_ranks,
    validation_texts,
    write_jsonl,
)
from tests.data.hub_server import parquet_bytes

TEXTS = numbered_texts(600)


@pytest.fixture(scope="module", params=[False, True], ids=["copied", "streamed"])
def corpus(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("order")
    for i in range(3):
        (folder / f"{i}.parquet").write_bytes(parquet_bytes(TEXTS[i::3], rows_per_group=5))
    return make_corpus(folder / "data", files=str(folder / "*.parquet"), stream=request.param, lanes=6)


def test_an_epoch_has_each_training_document_once(corpus):
    validation = validation_texts(corpus, 1000)
    training = sorted(set(TEXTS) - set(validation))
    assert validation and set(validation) < set(TEXTS)
    assert sorted(first_epoch(corpus)[: len(training)]) == training


def test_lanes_divide_each_epoch_and_never_see_validation(corpus):
    batches = take(corpus, 60, batch_size=12, seq_len=64)
    counts = Counter(text for lane in documents_by_lane(corpus, batches) for text in lane)
    assert set(counts) == set(TEXTS) - set(validation_texts(corpus, 1000))
    assert max(counts.values()) - min(counts.values()) <= 2
    assert counts.total() / len(counts) == pytest.approx(batches[-1].epoch, rel=0.05)


def test_rows_are_the_documents_with_one_end_token_each_and_overlap_by_one(corpus):
    batches = take(corpus, 20, batch_size=1)
    rows = stack(batches)[:, 0]
    expected = []
    for text in documents_by_lane(corpus, batches)[0]:
        assert text in TEXTS
        expected += [*corpus.tokenizer(text)["input_ids"], corpus.eos_id]
    assert rows.dtype == torch.int64
    assert rows[:, :-1].flatten().tolist()[: len(expected)] == expected
    assert len(expected) > 500
    assert torch.equal(rows[1:, 0], rows[:-1, -1])


def test_seeds_and_epochs_shuffle_differently(corpus):
    count = len(TEXTS) - len(validation_texts(corpus, 1000))
    texts = documents_by_lane(corpus, take(corpus, 20, batch_size=1, seq_len=2048))[0]
    first, second = texts[:count], texts[count : 2 * count]
    assert sorted(first) == sorted(second)
    assert first != second
    assert first_epoch(corpus, seed=1)[:count] != first


# Cases 2 to 6 cover every sequence length.
@pytest.mark.parametrize("case", [pytest.param(i, marks=[pytest.mark.exhaustive] * (i < 2)) for i in range(7)])
def test_any_ranks_and_any_restarts_give_the_same_tokens(corpus, case):
    rng = random.Random(case)
    batch_size = rng.choice([4, 6, 7, 12])
    shape = {"seed": case, "batch_size": batch_size, "seq_len": rng.choice([1, 7, 64, 300])}
    whole = stack(take(corpus, 36, **shape))
    step, state = 0, None
    while step < len(whole):
        steps = min(rng.randint(1, 18), len(whole) - step)
        world_size = rng.choice([n for n in range(1, 8) if batch_size % n == 0])
        tokens, state = take_on_ranks(corpus, steps, world_size, state=state, **shape)
        assert torch.equal(tokens, whole[step : step + steps])
        step += steps


def test_resuming_twice_inside_the_second_epoch(corpus):
    batches = take(corpus, 70, seq_len=128)
    step = next(i for i, batch in enumerate(batches) if batch.epoch > 1.2)
    once = take(corpus, 1, seq_len=128, state=batches[step].state)
    twice = take(corpus, 68 - step, seq_len=128, state=once[0].state)
    assert batches[step + 2].epoch < batches[-1].epoch < 2
    assert torch.equal(stack(once + twice), stack(batches[step + 1 :]))
    assert [(b.state, b.epoch) for b in once + twice] == [(b.state, b.epoch) for b in batches[step + 1 :]]


def test_a_state_of_another_run_or_of_one_rank_is_refused(corpus):
    state = take(corpus, 1, world_size=2)[0].state
    with pytest.raises(DataError, match="lacks a valid lane 2"):
        take(corpus, 1, state=state)
    with pytest.raises(DataError, match="seed was 0, is 1"):
        take(corpus, 1, world_size=2, seed=1, state=state)
    with pytest.raises(DataError, match=r"train\.batch_size=12 cannot be split over 8 ranks; use a multiple of 8"):
        take(corpus, 1, batch_size=12, world_size=8)


def test_validation_rows_are_the_validation_documents(corpus):
    ids = [i for text in validation_texts(corpus, 1000) for i in [*corpus.tokenizer(text)["input_ids"], corpus.eos_id]]
    expected = [ids[start : start + 17] for start in range(0, len(ids) - 16, 16)]
    assert corpus.validation_rows(16, 1000).tolist() == expected
    assert corpus.validation_rows(16, 3).tolist() == expected[:3]
    assert corpus.validation_rows(5000, 3).tolist() == [(ids * 5000)[:5001]]


def test_the_shuffle_never_changes():
    # Saved positions point into this order, so a change here needs a new format version.
    assert permutation(8, 0, "pieces", 0).tolist() == [5, 1, 7, 3, 2, 6, 4, 0]


def test_duplicates_of_a_validation_document_stay_out_of_training(tmp_path):
    corpus = make_corpus(tmp_path / "data", files=write_jsonl(tmp_path / "a.jsonl", TEXTS[:200] * 3))
    validation = validation_texts(corpus, 1000)
    assert len(validation) == 4
    assert Counter(first_epoch(corpus)[: 196 * 3]) == Counter(list(set(TEXTS[:200]) - set(validation)) * 3)


@pytest.mark.parametrize("stream", [False, True])
def test_validation_files_are_kept_out_of_training_by_file_and_by_text(tmp_path, stream):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/train.parquet").write_bytes(parquet_bytes(TEXTS[:100]))
    held_out = write_jsonl(tmp_path / "in/validation.jsonl", TEXTS[90:120])
    corpus = make_corpus(tmp_path / "data", files=str(tmp_path / "in"), validation_files=held_out, stream=stream)
    assert validation_texts(corpus, 1000) == TEXTS[90:120]
    assert set(first_epoch(corpus)) == set(TEXTS[:90])


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("world_size", [1, 4])
def test_empty_documents_are_counted_once(tmp_path, stream, world_size):
    (tmp_path / "a.parquet").write_bytes(parquet_bytes([*TEXTS[:50], None, "", *TEXTS[50:80], " \n"]))
    corpus = make_corpus(tmp_path / "data", files=str(tmp_path / "a.parquet"), stream=stream)
    _, state = take_on_ranks(corpus, 20, world_size, seq_len=128)
    ranks = [take(corpus, 5, seq_len=128, rank=r, world_size=world_size, state=state)[-1] for r in range(world_size)]
    assert sum(batch.epoch for batch in ranks) > 2
    assert sum(batch.empty_documents for batch in ranks) == 3


@pytest.mark.parametrize("sentences", [2, 40, 2000])
def test_one_text_file_is_spread_over_the_lanes_and_loses_nothing(tmp_path, sentences):
    text = "\n\n".join(numbered_texts(sentences, most_words=60))
    (tmp_path / "book.txt").write_text(text, encoding="utf-8")
    corpus = make_corpus(tmp_path / "data", files=str(tmp_path / "book.txt"))
    validation = set(validation_texts(corpus, 100))
    training = set(first_epoch(corpus, seq_len=512))
    assert validation and not validation & training
    rest, parts = text, validation | training
    while rest:
        rest = rest.removeprefix(max((part for part in parts if rest.startswith(part)), key=len))
    assert len(take(corpus, 1, batch_size=8, seq_len=8)[0].tokens.unique(dim=0)) == 8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["validation.parquet", pytest.param("train-0.parquet", marks=pytest.mark.exhaustive)])
def test_real_prose_comes_back_whole(tmp_path, real_corpus, name):
    path = real_corpus / name
    corpus = make_corpus(tmp_path / "data", files=str(path), stream=True, vocab_size=1024)
    held_out = set(validation_texts(corpus, 10_000))
    expected = sorted(text for text in pq.read_table(path)["text"].to_pylist() if text not in held_out)
    assert sorted(first_epoch(corpus, seq_len=2048)[: len(expected)]) == expected
