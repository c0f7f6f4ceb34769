import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sparse_llm.ops import KernelError
from sparse_llm.ops.native.build import build_library
from sparse_llm.ops.native.cpu import ISA_FLAGS, build_cpu, find_compiler
from sparse_llm.ops.native.hardware import cpu_isa
from tests.ops.targets import unavailable


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Builds tmp_path/one.cpp with a compiler that counts its runs."""
    monkeypatch.setenv("SPARSE_LLM_CACHE", str(tmp_path / "cache"))
    counting = ["sh", "-c", 'echo >>"$0"; exec "$@"', str(tmp_path / "runs"), *find_compiler()[0]]
    (tmp_path / "one.cpp").write_text("int one() { return 1; }")
    return lambda *flags: build_library(
        "one", [*counting, "-shared", *flags, str(tmp_path / "one.cpp")], "1", [tmp_path]
    )


def test_many_starting_at_once_compile_once(build, tmp_path):
    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(lambda _: build(), range(6)))) == 1
    assert (tmp_path / "runs").read_text() == "\n"


def test_new_source_or_flags_give_a_new_library(build, tmp_path):
    libraries = {build(), build("-O2")}
    (tmp_path / "one.cpp").write_text("int one() { return 2; }")
    assert len(libraries | {build()}) == 3


def test_a_failed_build_names_its_log_and_leaves_no_library(build, tmp_path):
    (tmp_path / "one.cpp").write_text("nonsense")
    with pytest.raises(KernelError, match=r"error.*see .*\.log"):
        build()
    assert {path.suffix for path in (tmp_path / "cache").iterdir()} <= {".log", ".lock"}


def test_an_unusable_cache_names_the_way_out(build, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(KernelError, match="SPARSE_LLM_CACHE"):
        build()


def test_an_instruction_set_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("SPARSE_LLM_CPU_ISA", "avx9000")
    with pytest.raises(KernelError, match=r"use one of .*portable"):
        cpu_isa()


@pytest.mark.slow
def test_without_a_compiler_auto_says_so_once_and_cpu_stops():
    program = """
import torch, sparse_llm
w = torch.ones(4, 4)
for _ in range(2):
    print(sparse_llm.ops.sparse_mlp(w, w, w, w)[0].mean().item())
sparse_llm.ops.sparse_mlp(w, w, w, w, backend="cpu")
"""
    environment = {**os.environ, "PATH": "", "CXX": ""}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["64.0", "64.0"]
    assert done.stderr.count("will run dense: no C++ compiler") == 1
    assert "KernelError: no C++ compiler" in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(os.uname().machine != "x86_64", reason="needs a compiler for x86")
@pytest.mark.parametrize(
    ("isa", "instructions"),
    [
        ("avx512-bf16", ["vdpbf16ps", "vpdpwssd %zmm"]),
        pytest.param("avx-vnni", ["{vex} vpdpwssd %ymm"], marks=pytest.mark.exhaustive),
        ("avx2", ["vpmaddwd %ymm"]),
    ],
)
def test_each_build_uses_its_instructions(isa, instructions):
    listing = subprocess.check_output(["objdump", "-d", build_cpu(isa, ISA_FLAGS[isa])], text=True)
    assert [instruction for instruction in instructions if instruction not in listing] == []


@pytest.mark.slow
def test_the_portable_build_is_vectorised_for_arm(monkeypatch):
    if not shutil.which("aarch64-linux-gnu-g++"):
        unavailable("needs the ARM cross compiler (g++-aarch64-linux-gnu)")
    monkeypatch.setenv("CXX", "aarch64-linux-gnu-g++")
    listing = subprocess.run(["aarch64-linux-gnu-objdump", "-d", build_cpu("arm", [])], capture_output=True, text=True)
    assert "fmla\tv" in listing.stdout
