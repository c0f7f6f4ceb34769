import pytest

from sparse_llm.ops.native.hardware import CPU_ISAS, cpu_isa
from tests.ops.sanitized import assert_clean_under_sanitizers


@pytest.mark.slow
@pytest.mark.parametrize(
    "isa", [pytest.param(isa, marks=[] if isa == cpu_isa() else pytest.mark.exhaustive) for isa in CPU_ISAS]
)
def test_the_cpu_kernels_are_clean_under_asan_and_ubsan(isa):
    assert_clean_under_sanitizers(isa)
