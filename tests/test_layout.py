import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "sparse_llm"
# A part may import those after it, and `data` and `ops` nothing of ours.
LAYERS = ["__main__", "cli", "loading", "training", "evaluation", "data", "model", "sparsity", "ops"]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for top, *rest in (name.split(".") for name in names):
            assert top != "tests", f"{path} imports the tests"
            if top == "sparse_llm" and rest and rest[0] in LAYERS:
                yield rest[0]


def test_imports_point_down():
    upward = set()
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = [part] if part == "data" else LAYERS[LAYERS.index(part) :]
        upward |= {(str(path.relative_to(PACKAGE)), name) for name in imported_parts(path) if name not in allowed}
    assert upward == set()


def test_the_kernels_folder_cannot_shadow_the_package_of_that_name():
    assert list((PACKAGE.parent / "kernels").rglob("*.py")) == []
