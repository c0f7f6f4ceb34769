"""One job of `sparse-llm analyze`: read the text, load the model and study it."""

import argparse

import torch

from sparse_llm.analysis.printable import printable
from sparse_llm.analysis.record import Analysis, AnalysisError
from sparse_llm.analysis.study import study
from sparse_llm.analysis.text import pack
from sparse_llm.data.corpus import held_out_documents
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import read_documents
from sparse_llm.loading import load, load_tokenizer
from sparse_llm.model.config import ModelError
from sparse_llm.ops import KernelError
from sparse_llm.storage.checkpoint_format import read_state
from sparse_llm.storage.location import Location, locate
from sparse_llm.storage.pretrained import choose_device
from sparse_llm.swap.swap import use_kernels

# By device type. The paper studies 2**20 tokens.
_TOKENS = {"cpu": 2**16, "cuda": 2**20}
_BATCH_TOKENS = {"cpu": 2**11, "cuda": 2**14}
_LONGEST_DEFAULT_SEQUENCE = 2048


def analyze(arguments: argparse.Namespace) -> Analysis:
    """Raises `AnalysisError` for all that a user can mend."""

    try:
        return _analyze(arguments)
    except DataError as error:
        message = str(error).replace("data.files", "--text").replace("data.text_column", "--text-column")
        raise AnalysisError(message) from error
    except (ModelError, KernelError) as error:
        raise AnalysisError(str(error)) from error
    except torch.OutOfMemoryError as error:
        raise AnalysisError("The device is out of memory; lower --batch-size or --seq-len.") from error


def _analyze(arguments: argparse.Namespace) -> Analysis:

    device = choose_device(arguments.device or {"cpu": "cpu", "cuda": "cuda"}.get(arguments.backend))
    kind = "cuda" if device.type == "cuda" else "cpu"
    found = locate(arguments.model, weights=False)
    tokenizer, ids = _read_text(arguments, found, arguments.tokens or _TOKENS[kind])

    dtype = {"bf16": torch.bfloat16, "fp32": torch.float32}.get(arguments.dtype)
    # By its own path, since a run that is still training may save a newer step meanwhile.
    model = load(found.weights if found.run else arguments.model, "dense", device=device, dtype=dtype)
    step = read_state(found.weights)["step"] if found.is_checkpoint else None
    try:
        use_kernels(model, "dense")
    except KernelError as error:
        raise AnalysisError(f"{error}. Only a model whose MLPs have zeros can be analyzed; name one.") from error
    use_kernels(model, arguments.backend)  # apart, since this fails for the machine's reasons and not the model's

    longest = getattr(model.config, "max_position_embeddings", _LONGEST_DEFAULT_SEQUENCE)
    usual = found.run.read_settings()["train.seq_len"] if found.run else min(longest, _LONGEST_DEFAULT_SEQUENCE)
    seq_len = arguments.seq_len or usual
    if seq_len > longest:
        raise AnalysisError(f"--seq-len {seq_len} is more than the model was trained on; use at most {longest}.")
    return study(
        model,
        tokenizer,
        ids,
        seq_len=seq_len,
        batch_size=arguments.batch_size or max(1, _BATCH_TOKENS[kind] // seq_len),
        backend=arguments.backend,
        min_count=arguments.min_count,
        top=arguments.top,
        model_name=printable(arguments.model),
        text_name=printable(", ".join(arguments.text or ["the run's held-out text"])),
        step=step,
    )


def _read_text(arguments: argparse.Namespace, found: Location, limit: int) -> tuple[object, list[int]]:
    tokenizer = load_tokenizer(arguments.model)
    if arguments.text:
        documents = read_documents(arguments.text, arguments.text_column, tokenizer)
    elif found.run and found.run.data.exists():
        documents = held_out_documents(found.run.data)
    else:
        raise AnalysisError(f"{arguments.model} has no held-out text of its own; name some with --text FILES.")
    if not (ids := pack(documents, tokenizer, limit)):
        raise AnalysisError("The files hold no text; name others with --text FILES.")
    return tokenizer, ids
