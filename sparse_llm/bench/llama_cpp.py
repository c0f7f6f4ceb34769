"""Benchmarks llama.cpp, through llama-cpp-python or else the program llama-bench. Neither is a dependency."""

import contextlib
import copy
import ctypes
import importlib
import importlib.util
import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sparse_llm.bench.race import BenchError, Contender, SelfTimed
from sparse_llm.model.config import ModelError
from sparse_llm.ops.native.hardware import cpu_has
from sparse_llm.storage.gguf.model import write_gguf
from sparse_llm.storage.pretrained import Stored

# Whether every matrix gets the type. By default llama.cpp keeps Q4_0's LM head wider, which is slower.
_PURE = {"Q8_0": True, "Q4_0": True, "Q4_K_M": False}
_FEATURES = {"avx2": "AVX2", "avx512_f": "AVX512", "avx512_vnni": "AVX512_VNNI", "neon": "NEON"}


class _InProcess:
    def __init__(self, source: Path, kind: str, context: int, held: contextlib.ExitStack) -> None:
        self._api = api = importlib.import_module("llama_cpp")
        importlib.import_module("llama_cpp._logger").set_verbose(False)
        api.llama_backend_init()
        path, rounding = source.with_stem(kind), api.llama_model_quantize_default_params()
        rounding.ftype, rounding.pure = getattr(api, f"LLAMA_FTYPE_MOSTLY_{kind}"), _PURE[kind]
        if api.llama_model_quantize(bytes(source), bytes(path), ctypes.byref(rounding)):
            raise BenchError(f"llama-cpp-python cannot write {path}; free some space, or upgrade it.")
        placing, options = api.llama_model_default_params(), api.llama_context_default_params()
        placing.n_gpu_layers, options.op_offload, options.n_ctx = 0, False, context
        options.n_threads = options.n_threads_batch = torch.get_num_threads()
        if not (model := api.llama_model_load_from_file(bytes(path), placing)):
            raise BenchError("llama-cpp-python cannot load the model; upgrade it, or uninstall it to skip llama.cpp.")
        held.callback(api.llama_model_free, model)
        self._contexts = {True: api.llama_init_from_model(model, options)}
        options.flash_attn_type = api.LLAMA_FLASH_ATTN_TYPE_DISABLED
        self._contexts[False] = api.llama_init_from_model(model, options)
        for each in self._contexts.values():
            held.callback(api.llama_free, each)

    def build(self) -> str:
        return f"llama-cpp-python {self._api.__version__}, {self._api.llama_print_system_info().decode()}"

    def contender(self, cached: int, tokens: int, flash: bool = True) -> Contender:
        """Decodes `tokens` after `cached` ones, or without those takes them as one prompt."""
        run = partial(self._run, self._contexts[flash])
        if not cached:
            return partial(run, 0, tokens, 1)
        run(0, cached, 1)
        return partial(run, cached, 1, tokens)

    def _run(self, context: Any, cached: int, tokens: int, calls: int) -> Sequence[Tensor]:
        api, ids = self._api, (self._api.llama_token * tokens)()  # a dense model's speed ignores the ids
        api.llama_memory_seq_rm(api.llama_get_memory(context), 0, cached, -1)
        for _ in range(calls):
            if api.llama_decode(context, api.llama_batch_get_one(ids, tokens)):
                raise BenchError("llama.cpp failed to decode; lower --tokens.")
            api.llama_synchronize(context)
        return ()


class _Program:
    def __init__(self, source: Path, kind: str, context: int, held: contextlib.ExitStack) -> None:
        self._program, path = Path(str(shutil.which("llama-bench"))).resolve(), source.with_stem(kind)
        _output_of(self._program.with_name("llama-quantize"), *["--pure"] * _PURE[kind], source, path, kind)
        self._options = ["-m", str(path), "-t", str(torch.get_num_threads()), "-ngl", "0"]

    def build(self) -> str:
        # llama-bench does not print its instruction sets. llama-perplexity does, before it asks for a text.
        with contextlib.suppress(OSError):
            text = subprocess.run([self._program.with_name("llama-perplexity"), *self._options], **_CAPTURED).stderr
            if found := re.search(r"system_info:.*?\| (.*)", text):
                return f"{self._program}, {found[1]}"
        return f"{self._program}, instruction sets unknown"

    def contender(self, cached: int, tokens: int, flash: bool = True) -> Contender:
        sizes = ["-d", cached, "-p", 0, "-n", tokens] if cached else ["-p", tokens, "-n", 0]
        return _timed(self._program, *self._options, *sizes, "-fa", int(flash))


class _Fork:
    """ik_llama.cpp's llama-bench, with the weights repacked for its fastest kernels."""

    def __init__(self, program: str, path: Path) -> None:
        self._command = [program, "-m", path, "-t", torch.get_num_threads(), "-ngl", 0, "-rtr", 1, "-n", 0]

    def contender(self, cached: int, tokens: int) -> Contender:
        return _timed(*self._command, *(["-p", 0, "-gp", f"{cached},{tokens}"] if cached else ["-p", tokens]))


def _timed(*command: object) -> Contender:
    return SelfTimed(lambda: json.loads(_output_of(*command, "-r", 1, "-o", "json"))[0]["avg_ns"] / 1e9)


def _output_of(*command: object) -> str:
    advice = "install a whole, recent build, or take its benchmark off the PATH"
    if not shutil.which(str(command[0])):
        raise BenchError(f"There is no {command[0]}; {advice}.")
    done = subprocess.run(list(map(str, command)), **_CAPTURED)
    if done.returncode:
        raise BenchError(f"{command[0]} failed ({done.stderr.strip()[-200:]}); {advice}.")
    return done.stdout


_CAPTURED: dict[str, Any] = {"capture_output": True, "stdin": subprocess.DEVNULL, "text": True, "errors": "replace"}


def describe_build(build: str) -> str:
    text = f"llama.cpp: {build.strip(' |')}"
    if unused := [name for flag, name in _FEATURES.items() if cpu_has(flag) and f" {name} = 1" not in build]:
        text += f"\nThis processor has {', '.join(unused)}, which that build may not use, so the comparison is unfair."
    return text


@contextlib.contextmanager
def open_peers(stored: Stored, context: int) -> Iterator[tuple[dict[str, Any], str]]:
    """Yields a llama.cpp runner for each quantisation type, by name, and a note on the build to print."""
    kind = _InProcess if importlib.util.find_spec("llama_cpp") else _Program if shutil.which("llama-bench") else None
    if kind is None:
        yield {}, "llama.cpp is not benchmarked: install llama-cpp-python, or put llama-bench on the PATH."
        return
    if any(len(weight.shape) == 2 and weight.shape[1] % 32 for weight in stored.weights.values()):
        yield {}, "llama.cpp is not benchmarked: its types need widths that are multiples of 32."
        return
    # Exported as SiLU, llama.cpp's best-tuned architecture. It reads the same bytes as it would for ReLU.
    dense = replace(stored, config=copy.deepcopy(stored.config))
    dense.config.hidden_act = "silu"
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as held:
        peers: dict[str, Any] = {}
        source = Path(folder, "F32.gguf")
        try:
            write_gguf(dense, source, "F32", lambda writer: writer.add_tokenizer_model("none"))
            peers = {f"llama.cpp {name}": kind(source, name, context, held) for name in _PURE}
            source.unlink()
            if program := shutil.which("ik-llama-bench"):
                peers["ik_llama.cpp Q4_0"] = _Fork(program, source.with_stem("Q4_0"))
            note = describe_build(peers["llama.cpp Q8_0"].build())
        except ModelError as error:
            note = f"llama.cpp is not benchmarked. {error}"
        yield peers, note
