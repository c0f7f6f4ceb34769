from tests.analysis.conftest import fewest_timing_rounds  # noqa: F401 (a report analyzes its runs)
