import json
from functools import cached_property
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile(
    "seeded", derandomize=True, max_examples=30, deadline=None, database=None
)
settings.load_profile("seeded")

REFERENCE = Path(__file__).parents[2] / "shared" / "reference"


class Reference:
    """One family's public data, with the original implementation's results."""

    def __init__(self, family):
        self.folder = REFERENCE / family
        if not self.folder.is_dir():
            pytest.skip("the reference data (../shared/reference) is absent")

    @cached_property
    def expected(self):
        return json.loads((self.folder / "expected.json").read_text())

    def table(self, name):
        return pd.read_csv(next(self.folder.glob(f"{name}.csv*")))


@pytest.fixture(scope="session")
def reference():
    return Reference
