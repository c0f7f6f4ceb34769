"""Runs jobs on fake GPUs, each rank in a fork of one process that has paid for the imports.

The fake device must be registered before torch is imported, and cannot be taken back, so pytest's own process
cannot host it. `FakeGpus` is the client, and `python -m tests.fake_gpu.server` the server.
"""

import ctypes
import gc
import hashlib
import importlib.util
import json
import multiprocessing
import os
import pkgutil
import socket
import subprocess
import sys
import tempfile
import traceback
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
DEADLINE = 300  # seconds; only a hang takes this long


@dataclass
class Rank:
    output: str
    error: str | None  # the traceback, or the exit code of a command
    steps: list[dict]  # for each training step, with all since the last: its `waits`, `ops` and `moved_bytes`
    waits: list[str]  # after the last step, "file:function" of each place where the host waited for the GPU
    ops: dict[str, int]  # after the last step, the calls of each op on the GPU, in and outside of compiled code
    kernels: dict[str, int]  # the Triton kernels that were built, by architecture
    graphs: int  # that Inductor compiled
    result: object


class FakeGpus:
    def __init__(self):
        command = [sys.executable, "-m", __name__]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(HERE.parents[1]), *filter(None, sys.path)])}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._server = subprocess.Popen(command, env=environment, text=True, **pipes)

    def run(self, *arguments, job="sparse_llm.cli.main:main", ranks=1, gpu="h100", plant=None, check=True):
        """Calls `job(arguments)` on each rank, after `plant()`. Both are given as "module:function"."""
        request = {"arguments": list(map(str, arguments)), "job": job, "ranks": ranks, "gpu": gpu, "plant": plant}
        print(json.dumps(request), file=self._server.stdin, flush=True)
        ended = [Rank(**rank) for rank in json.loads(self._server.stdout.readline())]
        assert not check or not any(rank.error for rank in ended), "\n".join(f"{r.output}{r.error}" for r in ended)
        return ended

    def close(self):
        self._server.communicate(timeout=DEADLINE)


def _register_the_device():
    torch = Path(importlib.util.find_spec("torch").origin).parent
    source = HERE / "device.cpp"
    key = hashlib.sha256(source.read_bytes() + (torch / "version.py").read_bytes() + bytes(torch)).hexdigest()[:16]
    library = Path(sys.prefix if os.access(sys.prefix, os.W_OK) else tempfile.mkdtemp(), f"fake-gpu-{key}.so")
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")
        links = [f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib", "-lc10", "-ltorch_cpu"]
        flags = ["-std=c++20", "-shared", "-fPIC", f"-I{torch}/include"]
        subprocess.run(["c++", *flags, source, *links, "-o", partial], check=True)
        partial.replace(library)
    if (torch / "lib/libtorch_cuda.so").exists():  # its device first, so that ours replaces it
        ctypes.CDLL(str(torch / "lib/libtorch_global_deps.so"), os.RTLD_GLOBAL)
        ctypes.CDLL(str(torch / "lib/libtorch_cuda.so"))
    ctypes.CDLL(str(library), os.RTLD_GLOBAL)


def _run_rank(request, environment, folder):
    from tests.fake_gpu import device

    os.environ.update(environment)
    with (folder / "output").open("a") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    error = result = None
    with device.fake_gpu(request["gpu"]) as record:
        try:
            if request["plant"]:
                pkgutil.resolve_name(request["plant"])()
            result = pkgutil.resolve_name(request["job"])(request["arguments"])
        except SystemExit as ended:
            error = f"exit code {ended.code}"
        except BaseException:
            error = traceback.format_exc()
    fields = {key: getattr(record, key) for key in ("waits", "steps", "ops", "kernels", "graphs")}
    (folder / "record").write_text(json.dumps(fields | {"error": error, "result": result}))


def _run_job(request, scratch):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(listener.getsockname()[1])}
    folders, processes = [Path(tempfile.mkdtemp(dir=scratch)) for _ in range(request["ranks"])], []
    for rank, folder in enumerate(folders):
        # Each rank sees its GPU as number 0, as SLURM can arrange.
        environment = meeting | {"WORLD_SIZE": str(len(folders)), "RANK": str(rank), "LOCAL_RANK": "0"}
        processes.append(
            multiprocessing.get_context("fork").Process(target=_run_rank, args=(request, environment, folder))
        )
        processes[-1].start()
    for process, folder in zip(processes, folders, strict=True):
        process.join(DEADLINE)
        process.kill()
        lost = dict.fromkeys(Rank.__annotations__) | {"error": f"the rank hung or died ({process.exitcode})"}
        record = json.loads((folder / "record").read_text()) if (folder / "record").exists() else lost
        yield record | {"output": (folder / "output").read_text()}


def _serve():
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    with tempfile.TemporaryDirectory() as scratch:
        # Triton's cache is new, so every kernel is really built, and shared by the jobs, so none is built twice.
        os.environ.update(TRITON_CACHE_DIR=f"{scratch}/triton", TORCHINDUCTOR_CACHE_DIR=f"{scratch}/inductor")
        os.environ.update(TORCHINDUCTOR_COMPILE_THREADS="1", SPARSE_LLM_CACHE=f"{scratch}/kernels")
        os.environ.update(OMP_NUM_THREADS="1", WANDB_MODE="disabled", TOKENIZERS_PARALLELISM="false")
        _register_the_device()
        importlib.import_module("tests.fake_gpu.device")
        gc.freeze()  # or each fork's collector would copy every page
        for line in sys.stdin:
            print(json.dumps(list(_run_job(json.loads(line), scratch))), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
