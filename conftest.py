"""Shared by the tests and the docstrings' examples."""

import sys


def pytest_runtest_teardown():
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")  # it warns of many open figures
