"""A program written against a release: every stable name, with every argument, by position and by keyword."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import sparse_llm
from sparse_llm.loading import load_tokenizer
from tests.models import assert_near, random_tokens, stock_model
from tests.ops.reference import exact_block

RUN = Path(__file__).parent / "fixtures" / "format-1" / "run"


@pytest.mark.parametrize(
    "name",
    [
        *("sparse_mlp._unpickle", "sparse_mlp.SparseMlp", "sparse_mlp.LastPass", "stand_ins.Parts"),
        *("l1_loss._begin_pass", "l1_loss._ForwardWithL1", "decoding.fused_decode", "quantize._stay_in_eval"),
        "quantized_modules.QuantizedMlp",
    ],
)
def test_what_a_releases_pickles_name_still_loads(name):
    module, attribute = name.split(".")
    found = pickle.loads(f"csparse_llm.model.{module}\n{attribute}\n.".encode())
    assert found.__name__ == attribute and found.__module__.startswith("sparse_llm.swap.")


def test_load():
    tokens = random_tokens(2, 9)
    expected = AutoModelForCausalLM.from_pretrained(RUN / "model")(tokens).logits
    for model in (
        sparse_llm.load(str(RUN), "cpu", device="cpu", dtype=torch.float32),
        sparse_llm.load(path_or_hub_id=RUN, backend="dense", device=torch.device("cpu"), dtype=torch.float32),
        sparse_llm.loading.load(RUN, "auto", device="cpu", dtype=torch.float32),
    ):
        assert_near(model(tokens).logits, expected)
    assert not sparse_llm.load(RUN, device=None, dtype=None).training


def test_load_tokenizer():
    expected = AutoTokenizer.from_pretrained(RUN / "model").encode("abc def")
    assert (
        load_tokenizer(str(RUN)).encode("abc def") == load_tokenizer(path_or_hub_id=RUN).encode("abc def") == expected
    )


def test_use_kernels():
    stock, tokens = stock_model(), random_tokens(2, 9)
    first, second, third = (copy.deepcopy(stock) for _ in range(3))
    assert sparse_llm.use_kernels(first) is first
    assert sparse_llm.use_kernels(second, "dense") is second
    assert sparse_llm.use_kernels(model=third, backend="cpu") is third
    for model in (first, second, third):
        assert_near(model(tokens).logits, stock(tokens).logits)


def test_sparse_mlp_and_its_error():
    torch.manual_seed(0)
    x, (gate, up, down) = torch.randn(5, 8), torch.randn(3, 20, 8)
    for y, stats, given in (
        (*sparse_llm.ops.sparse_mlp(x, gate, up, down), gate),
        (*sparse_llm.ops.sparse_mlp(x, None, up, down, "dense"), None),
        (*sparse_llm.ops.sparse_mlp(x=x, gate=gate, up=up, down=down, backend="cpu"), gate),
    ):
        expected, (l1, nonzeros, fired) = exact_block(x, given, up, down)
        assert_near(y, expected)
        assert_near(stats.l1, l1)
        assert stats.nonzeros.tolist() == nonzeros.tolist() and stats.fired.equal(fired)
    with pytest.raises(sparse_llm.ops.KernelError, match="no backend") as refusal:
        sparse_llm.ops.sparse_mlp(x, gate, up, down, backend="none")
    assert isinstance(refusal.value, RuntimeError)
