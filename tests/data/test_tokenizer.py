"""The ids are those of tokenizer.json, whichever class its config names."""

import json
import random
import shutil

import pyarrow.parquet as pq
import pytest
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers
from transformers import AutoTokenizer

from sparse_llm.data.tokenizer import fetch_tokenizer, for_transformers
from sparse_llm.loading import load_tokenizer
from sparse_llm.storage.huggingface import write_tokenizer
from tests.models import stock_model

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M"


def numbers(count):
    rng = random.Random(0)
    pieces = [" ", "   ", "\n\n", ". ", ",", "Table ", "É", "½", "x"]
    return [
        "".join(rng.choice(pieces) + str(rng.randrange(10 ** rng.randint(1, 7))) for _ in range(20))
        for _ in range(count)
    ]


def assert_the_files_ids_everywhere(name, file, texts, export):
    expected = [encoding.ids for encoding in Tokenizer.from_file(str(file)).encode_batch(texts)]
    training = fetch_tokenizer(name)
    assert [encoding.ids for encoding in training[0].encode_batch_fast(texts, add_special_tokens=False)] == expected
    assert load_tokenizer(name)(texts, verbose=False).input_ids == expected
    stock_model().save_pretrained(export)
    write_tokenizer(for_transformers(*training), export)
    assert json.loads((export / "tokenizer_config.json").read_text())["tokenizer_class"] == "PreTrainedTokenizerFast"
    for reader in (load_tokenizer, AutoTokenizer.from_pretrained):
        assert reader(export)(texts).input_ids == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["GPT2Tokenizer", "GPT2TokenizerFast", "GPTNeoXTokenizer", "Qwen2Tokenizer"])
def test_no_class_drops_a_step_of_the_file(kind, tmp_path):
    made, bytewise = Tokenizer(models.BPE()), pre_tokenizers.ByteLevel(add_prefix_space=False)
    made.normalizer, made.decoder = normalizers.Lowercase(), decoders.ByteLevel()
    made.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Digits(individual_digits=True), bytewise])
    special = ["<|endoftext|>", "<|padding|>"]
    made.train_from_iterator(
        numbers(50), trainers.BpeTrainer(special_tokens=special, initial_alphabet=bytewise.alphabet())
    )
    (given := tmp_path / "given").mkdir()
    made.save(str(given / "tokenizer.json"))
    (given / "tokenizer_config.json").write_text(json.dumps({"tokenizer_class": kind}))  # the end token is its default
    assert_the_files_ids_everywhere(str(given), given / "tokenizer.json", numbers(50), tmp_path / "export")
    shutil.copy(tmp_path / "export" / "config.json", given)
    assert_the_files_ids_everywhere(str(given), given / "tokenizer.json", numbers(5), tmp_path / "again")


@pytest.mark.slow
@pytest.mark.parametrize("stride", [10, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_the_papers_tokenizer(shared_data, tmp_path, stride):
    texts = pq.read_table(shared_data / "corpus" / "validation.parquet")["text"].to_pylist()[::stride] + numbers(300)
    assert_the_files_ids_everywhere(SMOLLM2, hf_hub_download(SMOLLM2, "tokenizer.json"), texts, tmp_path)
