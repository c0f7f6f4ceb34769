"""Every difference between the versions of Python, torch and transformers that we run on."""

import functools
import inspect
import os
import sys
from importlib import import_module
from typing import Any


@functools.cache
def cache_keyword() -> str:
    """transformers' name for the KV cache. 5.17 swallows the newer name without a word."""
    from transformers.modeling_outputs import BaseModelOutputWithPast

    return "cache" if "cache" in BaseModelOutputWithPast.__dataclass_fields__ else "past_key_values"


def varlen_gqa_options() -> dict[str, bool]:
    """For grouped heads in `varlen_attn`. torch 2.11 has no such argument, and hands them to FlashAttention as is."""
    from torch.nn.attention.varlen import varlen_attn

    return {"enable_gqa": True} if "enable_gqa" in inspect.signature(varlen_attn).parameters else {}


def zstd() -> Any:
    """Unlike zstandard's reader, this one notices a truncated file. Only a run that has such files needs it."""
    return import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


def torchrun() -> None:
    """torchrun, with TORCH_ELASTIC_SHUTDOWN_TIMEOUT. torch 2.11 lacks that, and kills its ranks 30 s after a signal."""
    from torch.distributed import run
    from torch.distributed.elastic.multiprocessing.api import PContext

    if not hasattr(run.LaunchConfig, "shutdown_timeout"):
        seconds = int(os.environ.get("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", 30))
        PContext.close = functools.partialmethod(PContext.close, timeout=seconds)  # type: ignore[method-assign,assignment]
    run.main()
