"""Close the figures of the docstrings' examples: matplotlib warns of many open ones."""

from ._canvas import load


def pytest_runtest_teardown() -> None:
    load("pyplot").close("all")
