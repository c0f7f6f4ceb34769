import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sparse_llm"
# A part may import those after it. So may the parts of `data`, and `ops.native` stands below the rest of `ops`.
BASE = ["compat", "moved", "seeding", "plugins", "settings", "errors", "durable"]
ORDER = [
    *("__main__", "cli", "doctor", "training", "report", "config", "evaluation", "analysis", "bench", "preflight"),
    *("loading", "storage", "data", "swap", "model", "sparsity", "distributed", "ops", *BASE),
]
DATA_ORDER = ["prepare", "stream", "shards", "formats", "sources"]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported(path):
    """Our modules that a file imports, inside functions and for types too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [
                name if (name := f"{node.module}.{alias.name}") in MODULES else node.module for alias in node.names
            ]
        else:
            continue
        assert not any(name.split(".")[0] == "tests" for name in names), f"{path} imports the tests"
        yield from (name for name in names if name in MODULES)


IMPORTS = {name: set(imported(path)) for name, path in MODULES.items()}
EDGES = [(a.split(".")[1:], b.split(".")[1:]) for a, others in IMPORTS.items() if "." in a for b in others]


def test_every_part_has_its_place_in_the_order():
    assert {name.split(".")[1] for name in MODULES if "." in name} == set(ORDER)


def test_imports_point_down():
    assert [(a, b) for a, b in EDGES if b and ORDER.index(b[0]) < ORDER.index(a[0])] == []
    assert [(a, b) for a, b in EDGES if a[0] == "data" and b and b[0] not in ("data", *BASE)] == []
    assert [(a, b) for a, b in EDGES if a[:2] == ["ops", "native"] and b[0] == "ops" and b[:2] != a[:2]] == []
    in_data = [(a, b) for a, b in EDGES if a[0] == "data" and len(a) > 2 and len(b) > 2]
    assert [(a, b) for a, b in in_data if DATA_ORDER.index(b[1]) < DATA_ORDER.index(a[1])] == []


def test_no_folder_holds_more_than_16_modules():
    assert [folder for folder, count in Counter(path.parent for path in MODULES.values()).items() if count > 16] == []


def test_no_import_circles():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(MODULES)  # raises with the circle


@pytest.mark.slow
def test_generating_from_a_checkpoint_does_not_import_the_trainer():
    checkpoint = Path(__file__).parent / "fixtures/format-1/run/checkpoints/step-5"
    script = "import sys; from sparse_llm.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", script, "generate", checkpoint, "a", "--max-new-tokens", "2"]
    modules = subprocess.check_output(command, text=True).split()
    assert "sparse_llm.storage.checkpoint_format" in modules
    assert [name for name in modules if name.startswith("sparse_llm.training")] == []


def test_the_kernels_folder_cannot_shadow_the_package_of_that_name():
    assert list((PACKAGE.parent / "kernels").rglob("*.py")) == []
