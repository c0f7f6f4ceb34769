"""Prints the KL divergence from fp32 of a model on quantised weights, ours and llama.cpp's.

python scripts/quantized_kl.py MODEL TEXT [TEXT ...]

Ours decodes token by token, so its KV cache counts. llama.cpp runs through llama-cpp-python, on files that its own
quantiser makes with its defaults.
"""

import argparse
import ctypes
import importlib
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache

from sparse_llm.analysis.text import pack
from sparse_llm.compat import cache_keyword
from sparse_llm.data.formats.documents import read_documents
from sparse_llm.loading import load, load_stock, load_tokenizer
from sparse_llm.storage.export import export_gguf
from sparse_llm.storage.location import locate


def decoded(model: Any, ids: Tensor) -> Tensor:
    cache = DynamicCache()
    return torch.cat([model(token.view(1, 1), **{cache_keyword(): cache}).logits[0] for token in ids])


def evaluated(model: Any, ids: Tensor) -> Tensor:
    model.reset()
    model.eval(ids.tolist())
    return torch.tensor(model.scores[: len(ids)])


def contenders(source: str, length: int) -> Iterator[tuple[str, Callable[[Tensor], Tensor]]]:
    for kind in ("int8", "int4"):
        yield f"sparse-llm {kind}", partial(decoded, load(source, weights=kind))
    api, threads = importlib.import_module("llama_cpp"), torch.get_num_threads()
    importlib.import_module("llama_cpp._logger").set_verbose(False)
    with tempfile.TemporaryDirectory() as folder:
        export_gguf(locate(source), whole := Path(folder, "F32.gguf"), "fp32")
        for kind in ("Q8_0", "Q4_0"):
            path, options = whole.with_stem(kind), api.llama_model_quantize_default_params()
            options.ftype = getattr(api, f"LLAMA_FTYPE_MOSTLY_{kind}")
            if api.llama_model_quantize(bytes(whole), bytes(path), ctypes.byref(options)):
                raise SystemExit(f"llama.cpp cannot quantise this model to {kind}.")
            model = api.Llama(str(path), n_ctx=length, logits_all=True, n_threads_batch=threads, verbose=False)
            yield f"llama.cpp {kind}", partial(evaluated, model)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="a run, a folder in transformers format, or a hub id")
    parser.add_argument("text", nargs="+", help="held-out files")
    parser.add_argument("--tokens", type=int, default=4096, help="tokens to score (default: 4096)")
    arguments = parser.parse_args()
    stock: Any = load_stock(arguments.model, torch.device("cpu"), torch.float32)
    tokenizer, length = load_tokenizer(arguments.model), min(512, stock.config.max_position_embeddings)
    ids = pack(read_documents(arguments.text, tokenizer=tokenizer), tokenizer, arguments.tokens)
    rows = torch.tensor(ids[: len(ids) // length * length]).view(-1, length)
    expected = [stock(row[None]).logits[0] for row in rows]
    print(f"Nats per token, over {len(rows)} texts of {length} tokens:")
    for name, logits_of in contenders(arguments.model, length):
        found = (logits_of(row).double().log_softmax(1) for row in rows)
        exact = (part.double().log_softmax(1) for part in expected)
        total = sum(float((p.exp() * (p - q)).sum()) for p, q in zip(exact, found, strict=True))
        print(f"  {name:<18}{total / rows.numel():.3g}", flush=True)


if __name__ == "__main__":
    main()
