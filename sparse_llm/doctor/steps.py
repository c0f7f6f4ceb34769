"""What `doctor` does, the most valuable first, and the figures that it takes from each step."""

import csv
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sparse_llm.doctor.visit import Step, StepFailed
from sparse_llm.storage.run_folder import RunFolder

_LOSS_TOLERANCE = 0.02
_BUILD, _KERNELS = "build", "sparse kernels"
_OFFLINE = ["eval.tasks=[]", "wandb.mode=disabled"]
# A penalty this strong takes the layers from half dense to a few percent within the run.
_TRAINING = [
    *("train.steps=40", "train.warmup_steps=5", "sparsity.warmup_steps=0", "sparsity.l1=1e-4"),
    *("checkpoint.every=0", "train.compile=false", *_OFFLINE),
]
_WRAPPERS = {"ddp": "DDP", "fsdp": "FSDP2"}


@dataclass(frozen=True)
class Checkup:
    gpus: int  # 0 checks the CPU
    gemms: Sequence[str]
    quick: bool
    scratch: Path

    @property
    def device(self) -> str:
        return "cuda" if self.gpus else "cpu"

    def steps(self) -> Iterator[Step]:
        yield self._probe("compiled block, dense", "gradients", "dense", _gradient_figures)  # while nvcc works
        yield Step(_BUILD, ["-m", "sparse_llm", "kernels", "build"], head_start=True)
        yield self._kernels(_KERNELS, "sparse")
        for gemm in self.gemms:
            yield self._kernels(f"gate GEMM, {gemm}", gemm)
        yield self._probe("compiled block, sparse", "gradients", "sparse", _gradient_figures)
        for kind in ("dense", "sparse"):
            yield self._probe(f"training step, {kind}", "step", kind, self._step_figures)
        if not self.quick:
            yield from map(self._rehearsal, _WRAPPERS)
        yield from map(self._short_run, ("dense", "sparse"))
        yield self._benchmark("benchmark", ["block", "kernel"], [_KERNELS])
        yield self._benchmark("benchmark, shared gate", ["grouped"], [_KERNELS] * (not self.gpus))

    def _backend(self, kind: str) -> str:
        return "dense" if kind == "dense" else self.device

    def _kernels(self, name: str, part: str) -> Step:
        out = self.scratch / f"{part}.json"
        arguments = _probe_arguments("kernels", out, backend=self.device, part=part, quick=self.quick)
        return Step(name, arguments, lambda: {"largest relative error": f"{_read(out)['error']:.1e}"}, [_BUILD])

    def _probe(self, name: str, probe: str, kind: str, figures: Callable[[dict[str, Any]], dict[str, str]]) -> Step:
        out = self.scratch / f"{probe}-{kind}.json"
        arguments = _probe_arguments(probe, out, overrides=self.shape(probe), backend=self._backend(kind))
        return Step(name, arguments, lambda: figures(_read(out)), [_KERNELS] * (kind == "sparse"))

    def shape(self, probe: str) -> list[str]:
        """On a GPU, one rank's part of the paper's run on eight. The gradients need only one block and micro-batch."""
        overrides = ["recipe=1.5b", "train.batch_size=64"]
        if not self.gpus:
            overrides = ["recipe=1.5b", "model.layers=2", "model.vocab_size=2048", "train.seq_len=128"]
            overrides += ["train.batch_size=4"]
        if self.quick:
            overrides = ["recipe=small", "model.vocab_size=256", "model.layers=2", "train.optimizer=adamw"]
            overrides += ["train.seq_len=128", "train.batch_size=4"]
        one_block = ["model.layers=1", "train.batch_size=4"] * (probe == "gradients")
        return [*overrides, *one_block, f"train.device={self.device}"]

    def _step_figures(self, result: dict[str, Any]) -> dict[str, str]:
        figures = {
            "parameters": f"{result['parameters']:,}",
            "tokens in a step": f"{result['tokens']:,}",
            "active neurons": f"{result['active']:.2%}",
            "ms": f"{result['ms']:,.1f}",
            "peak memory, GiB": f"{result['peak_bytes'] / 2**30:.3g}",
        }
        if result["backend"] != "dense" and (dense := self.scratch / "step-dense.json").exists():
            figures["speed-up over dense"] = f"{_read(dense)['ms'] / result['ms']:.2f}x"
        return figures

    def rehearsal_overrides(self, parallel: str) -> list[str]:
        """`recipe=1.5b` with two layers. DDP as it starts, and FSDP2 on the sparse kernels, as after some hours."""
        job = ["recipe=1.5b", "model.layers=2", "data=sample", "data.tokenizer=null", "train.steps=3", *_OFFLINE]
        job += ["train.validation_tokens=2048", f"train.device={self.device}", f"parallel={parallel}"]
        job += [f"kernels.backend={self.device}"] * (parallel == "fsdp")
        on_gpus = ["train.compile=true", f"train.batch_size={8 * self.gpus}"]  # two micro-batches each
        on_cpu = ["train.seq_len=128", "train.batch_size=2", "model.vocab_size=null"]
        return [*job, *(on_gpus if self.gpus else on_cpu), f"run.dir={self.scratch / parallel}"]

    def _rehearsal(self, parallel: str) -> Step:
        ranks = max(self.gpus, 1)
        torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
        command = [*torchrun, f"--nproc-per-node={ranks}", "-m", "sparse_llm", "train"]
        wanted = f"{_WRAPPERS[parallel]} over {'nccl' if self.gpus else 'gloo'}"
        return Step(
            f"rehearsal, {_WRAPPERS[parallel]}",
            [*command, *self.rehearsal_overrides(parallel)],
            partial(_rehearsal_figures, RunFolder(self.scratch / parallel), wanted, ranks),
            [_KERNELS] * (parallel == "fsdp"),
            {"SPARSE_LLM_GROUP_OF_ONE": "1"},
        )

    def _short_run(self, kind: str) -> Step:
        def figures() -> dict[str, str]:
            own, dense = (RunFolder(self.scratch / name).last_metrics()["val/ce"] for name in (kind, "dense"))
            if not (own and abs(own / dense - 1) <= _LOSS_TOLERANCE):
                raise StepFailed(f"The validation loss is {own}, and that of the dense run {dense}.")
            return {"validation loss": f"{own:.3f}"}

        where = [f"train.device={self.device}", f"kernels.backend={self._backend(kind)}"]
        command = ["-m", "sparse_llm", "train", *_TRAINING, *where, f"run.dir={self.scratch / kind}"]
        return Step(f"short run, {kind}", command, figures, [_KERNELS, "short run, dense"] * (kind == "sparse"))

    def _benchmark(self, name: str, suites: list[str], needs: list[str]) -> Step:
        out, labels = self.scratch / suites[0], {f"sparse-llm {self.device}": "", "sparse-llm compiled": ", compiled"}

        def figures() -> dict[str, str]:
            with (out / "bench.csv").open(newline="") as file:
                rows = [row for row in csv.DictReader(file) if row["contender"] in labels]
            names = (f"speed-up, {row['case']}{labels[row['contender']]}, tokens: {row['tokens']}" for row in rows)
            return {name: f"{float(row['speedup']):.2f}x" for name, row in zip(names, rows, strict=True)}

        size = ["--tokens", "16384" if self.gpus else "512"]
        size = ["--recipe", "small", "--tokens", "256", "--no-compile"] if self.quick else size
        command = ["-m", "sparse_llm", "bench", *suites, "--device", self.device, "--rounds", "3", *size]
        return Step(name, [*command, "--out", str(out)], figures, needs)


def _probe_arguments(probe: str, out: Path, **options: object) -> list[str]:
    return ["-m", "sparse_llm.doctor.probes", probe, json.dumps(options), str(out)]


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes())


def _gradient_figures(result: dict[str, Any]) -> dict[str, str]:
    return {"largest error of a gradient": f"{result['error']:.1e}", "allowed for it": f"{result['allowed']:.1e}"}


def _rehearsal_figures(run: RunFolder, wanted: str, ranks: int) -> dict[str, str]:
    if (used := _read(run.setup)["parallel"]) != wanted:
        raise StepFailed(f"The run should have used {wanted}, and used {used}.")
    if (row := run.last_metrics())["optimizer/skipped_steps"] or not row["val/ce"]:
        raise StepFailed("The run's loss or gradient was not finite.")
    return {f"ranks of {wanted}": str(ranks)}
