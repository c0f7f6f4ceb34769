import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_wheel_has_the_product_and_no_harness_and_runs_alone(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    files = [path for part in ("sparse_llm", "configs", "kernels") for path in (ROOT / part).rglob("*")]
    sources = [str(path.relative_to(ROOT)) for path in files if path.is_file() and "__pycache__" not in path.parts]
    assert packed == {f"sparse_llm/{name.removeprefix('sparse_llm/')}" for name in sources}

    script = "import sparse_llm.cli.main as m; print(m.__file__); m.main(['train', 'recipe=1b', 'train.dry_run=true'])"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert printed.startswith(str(tmp_path / "site")) and "1,025,583,104" in printed
