import pytest


@pytest.fixture
def no_reports(monkeypatch):
    """A run's report takes longer than a small fit, and a test of many jobs reads none of them."""
    monkeypatch.setattr("diffins._report.render", lambda contents: b"")
