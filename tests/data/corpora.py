"""Small corpora whose documents can be told apart after tokenising."""

import json
import random
from itertools import islice
from pathlib import Path

import torch

from sparse_llm.data.config import DataConfig
from sparse_llm.data.corpus import Corpus, held_out_documents, open_corpus
from sparse_llm.data.prepare.preparation import prepare
from sparse_llm.data.stream.loader import Batch

WORDS = ["the", "of", "neuron", "sparse", "river", "gate", "naïve", "東京", "light", "stone", "42", "\n"]


def numbered_texts(count: int, seed: int = 0, most_words: int = 30) -> list[str]:
    rng = random.Random(seed)
    return [f"doc {seed}-{i}: {' '.join(rng.choices(WORDS, k=rng.randint(1, most_words)))}." for i in range(count)]


def write_jsonl(path: Path, texts: list) -> str:
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    return str(path)


def make_corpus(folder: Path, **options) -> Corpus:
    cfg = DataConfig(**{"name": "local", "vocab_size": 300, **options})
    prepare(cfg, folder)
    return open_corpus(cfg, folder)


def take(corpus: Corpus, steps: int, **options) -> list[Batch]:
    with corpus.batches(**{"seed": 0, "batch_size": 4, "seq_len": 32, **options}) as loader:
        return list(islice(loader, steps))


def take_on_ranks(corpus: Corpus, steps: int, world_size: int, **options) -> tuple[torch.Tensor, dict]:
    """The global batches [steps, batch, seq_len + 1], and the state after them as a checkpoint would give it back."""
    ranks = [take(corpus, steps, rank=rank, world_size=world_size, **options) for rank in range(world_size)]
    state = {key: value for batches in ranks for key, value in batches[-1].state.items()}
    return torch.cat([stack(batches) for batches in ranks], dim=1), json.loads(json.dumps(state))


def stack(batches: list[Batch]) -> torch.Tensor:
    return torch.stack([batch.tokens for batch in batches])


def documents_by_lane(corpus: Corpus, batches: list[Batch]) -> list[list[str]]:
    """Decodes each lane's tokens back into its finished documents."""
    streams = stack(batches)[..., :-1].unflatten(1, (batches[0].state["order"]["lanes"], -1)).transpose(0, 1)
    texts = [corpus.tokenizer.decode(stream.flatten().tolist()) for stream in streams]
    return [text.split(corpus.tokenizer.eos_token)[:-1] for text in texts]


def first_epoch(corpus: Corpus, **options) -> list[str]:
    """The documents that a single lane reads in one epoch. The last batch may add a few of the next."""
    batches = []
    with corpus.batches(**{"seed": 0, "batch_size": 1, "seq_len": 64, **options}) as loader:
        while not batches or batches[-1].epoch < 1:
            batches.append(next(loader))
    return documents_by_lane(corpus, batches)[0]


def validation_texts(corpus, most):
    return list(islice(held_out_documents(corpus._folder), most))
