"""What to evaluate. The usual tasks are checked without torch or lm-eval, which take seconds to load."""

import difflib
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import NonNegativeInt, PositiveInt

from sparse_llm.errors import SparseLlmError, one_line

PAPER_TASKS = ("hellaswag", "commonsense_qa", "piqa", "winogrande", "arc_easy", "arc_challenge", "openbookqa")
HELDOUT = "heldout"


class EvalError(SparseLlmError):
    """An evaluation that cannot start or finish. The message is one line, fit to show to the user."""


@dataclass(frozen=True)
class EvalConfig:
    tasks: Any = PAPER_TASKS  # a name or a list of them, as the user wrote it; read `names`
    limit: PositiveInt | None = None  # examples a task
    data_dir: str | None = None
    batch_size: PositiveInt = 16
    num_fewshot: NonNegativeInt | None = None  # None is each task's own
    max_length: PositiveInt | None = None  # tokens in a request; None is the model's context

    @property
    def names(self) -> list[str]:
        names = [self.tasks] if isinstance(self.tasks, str) else self.tasks
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise EvalError(f"eval.tasks={json.dumps(self.tasks)} is not valid; use a list of names, such as [piqa].")
        return list(dict.fromkeys(names))

    def identity(self) -> dict[str, Any]:
        """All that changes a model's scores. The batch size does not."""
        own = {name: Path(name).expanduser().read_bytes() for name in self.names if is_own_task(name)}
        return {
            "tasks": self.names,
            **{key: getattr(self, key) for key in ("limit", "data_dir", "num_fewshot", "max_length")},
            "files": {name: hashlib.sha256(content).hexdigest()[:16] for name, content in own.items()},
        }

    def data_file(self, task: str) -> Path:
        assert self.data_dir is not None
        return Path(self.data_dir).expanduser() / f"{task}.parquet"


@dataclass(frozen=True)
class KernelsConfig:
    backend: Literal["auto", "dense", "cpu", "cuda", "cuda-emulated"] = "auto"


@dataclass(frozen=True, kw_only=True)
class JobConfig:
    """The settings of `sparse-llm evaluate`."""

    checkpoint: str | None = None
    output: str | None = None
    eval: EvalConfig
    kernels: KernelsConfig
    device: Literal["auto", "cpu", "cuda"] = "auto"
    dtype: Literal["auto", "fp32", "bf16"] = "auto"
    weights: Literal["int8", "int4"] | None = None

    def check(self) -> None:
        if not self.checkpoint:
            raise EvalError("Name the model to evaluate, as in checkpoint=runs/my-run; --help has examples.")
        if self.eval.tasks in ([], None):
            raise EvalError("eval.tasks is empty; name at least one task.")
        check_tasks(self.eval)


def is_own_task(name: str) -> bool:
    """Whether `name` is the path of the user's own task, which says itself where its data is."""
    return name.endswith((".yaml", ".yml"))


def check_tasks(config: EvalConfig) -> None:
    """Refuses what would fail only after training. It makes no request, so it cannot tell if the hub will answer."""
    for name in config.names:
        if name != HELDOUT:
            for task in [name] if name in PAPER_TASKS else find_tasks(name).stock:
                if config.data_dir is not None:
                    _check_data(config, task)


class Found(NamedTuple):
    name: str  # for lm-eval
    entries: dict[str, Any]  # what its index must hold for that name
    stock: list[str]  # the stock tasks among the members, which `eval.data_dir` serves


def find_tasks(name: str) -> Found:
    if is_own_task(name) and not Path(name).expanduser().is_file():
        raise EvalError(f"eval.tasks names the file {name}, which does not exist; correct the path.")
    from sparse_llm.evaluation import catalog

    try:
        declared, index = catalog.own_index(Path(name)) if is_own_task(name) else (name, catalog.stock_index(name))
        members = catalog.members(declared, index)
    except Exception as error:  # YAML of any shape
        raise EvalError(f"{name} is not a task or a group ({one_line(error)}); correct its file.") from error
    if declared not in index:
        # Among thousands of names, a usual one is the likelier.
        close = difflib.get_close_matches(name.lower(), [*PAPER_TASKS, HELDOUT], n=1, cutoff=0.75)
        close = close or difflib.get_close_matches(name.lower(), index, n=1, cutoff=0.75)
        way_out = f"did you mean {close[0]}?" if close else "`lm_eval ls tasks` lists them."
        raise EvalError(f"eval.tasks names {name!r}, which is not an lm-eval task; {way_out}")
    if unknown := [member for member in members if member not in index]:
        raise EvalError(
            f"The group {declared} names {', '.join(unknown)}, which lm-eval lacks; put their .yaml files beside it."
        )
    return Found(declared, index, [member for member in members if catalog.is_stock(index[member])])


def _check_data(config: EvalConfig, task: str) -> None:
    path = config.data_file(task)
    if not path.parent.is_dir():
        raise EvalError(f"eval.data_dir={config.data_dir} is not a folder; name the one that holds {path.name}.")
    if not path.is_file():
        close = difflib.get_close_matches(task, [file.stem for file in path.parent.glob("*.parquet")], 1, 0.8)
        way_out = f"rename {close[0]}.parquet if that is it" if close else "save the task's scored split there"
        raise EvalError(f"eval.data_dir lacks {path}; {way_out}, or use eval.data_dir=null to download the data.")
    import pyarrow.parquet as pq

    try:
        rows = pq.read_metadata(path).num_rows
    except (OSError, ValueError) as error:
        raise EvalError(f"{path} is not a whole parquet file ({error}); copy it again.") from error
    if not rows:
        raise EvalError(f"{path} has no rows; save the task's scored split there.")
