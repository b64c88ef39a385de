"""What the tests of sweep jobs share."""

import pytest

from bilatdask.batch.sweeps import results as sweep_results


@pytest.fixture
def no_page(monkeypatch):
    """Leave out the report, whose charts take longer than a small sweep does."""
    monkeypatch.setattr(sweep_results, "write_report", lambda *arguments: None)
