"""`python evaluate.py ARGS` is `sparse-llm evaluate ARGS`."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path


def _give_way() -> None:
    """Some lm-eval tasks import Hugging Face's `evaluate`, and from this folder Python finds this file first."""
    elsewhere = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent]
    spec = PathFinder.find_spec(__name__, elsewhere)
    if spec is None or spec.loader is None:
        raise ModuleNotFoundError(f"No module named {__name__!r}", name=__name__)
    sys.modules[__name__] = module = module_from_spec(spec)
    spec.loader.exec_module(module)


if __name__ == "__main__":
    from sparse_llm.cli.main import main

    main(["evaluate", *sys.argv[1:]])
elif __name__ == "evaluate":
    _give_way()
