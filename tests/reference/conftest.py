import pytest

from tests.reference.support import REQUIRED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With SAESTAT_REFERENCE set, as in .ci/run, a reference test may not skip."""
    report = yield
    if REQUIRED and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"SAESTAT_REFERENCE is set, but this test skipped: {report.longrepr[2]}"
    return report
