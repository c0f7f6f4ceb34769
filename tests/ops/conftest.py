import pytest

from tests.ops.targets import TARGETS, open_target


@pytest.fixture(scope="session", params=TARGETS)
def target(request):
    return open_target(*request.param)
