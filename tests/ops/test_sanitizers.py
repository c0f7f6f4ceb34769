import pytest

from tests.ops.sanitized import run_sanitized


@pytest.mark.slow
def test_the_cpu_kernels_are_clean_under_asan_and_ubsan():
    done = run_sanitized("portable or avx")
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert " passed" in done.stdout
