"""Runs the op suite in a process of its own, with the kernels built under ASan and UBSan."""

import os
import subprocess
import sys
from pathlib import Path

from sparse_llm.ops.native.cpu import find_compiler
from tests.ops.targets import unavailable


def sanitizer_environment():
    def locate(name):
        command = [*find_compiler()[0], f"-print-file-name={name}"]
        return subprocess.run(command, capture_output=True, text=True).stdout.strip()

    # ASan must come first, and must find the C++ runtime to intercept torch's exceptions.
    runtimes = [locate("libasan.so"), locate("libstdc++.so")]
    if not all(map(os.path.isabs, runtimes)):
        unavailable("needs GCC's AddressSanitizer runtime")
    return {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}


def run_sanitized(library, selection="", **environment):
    """`library` is an instruction set or `cuda-emulated`, and `selection` an expression for pytest's -k."""
    names = ["test_sparse_mlp.py"] + ["test_quantized.py", "test_grouped.py"] * (library != "cuda-emulated")
    suite = [Path(__file__).with_name(name) for name in names]
    options = ["-xq", "--capture=sys", "-p", "no:cacheprovider", "--exhaustive", "-k", selection]
    environment |= sanitizer_environment() | {"SPARSE_LLM_TEST_SANITIZE": library}
    command = [sys.executable, "-m", "pytest", *suite, *options]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def assert_clean_under_sanitizers(library, selection=""):
    done = run_sanitized(library, selection)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert " passed" in done.stdout
