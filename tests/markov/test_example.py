import re
import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "docs" / "examples" / "classify_16s.py"


@pytest.mark.parametrize("names", [[], ["mollicutes", "alphaproteobacteria"]], ids=len)
def test_16s_sequences_are_classified(names, reference, monkeypatch, capsys):
    files = [str(reference("emm").folder / f"{name}_16s.csv") for name in names]
    monkeypatch.setattr("sys.argv", [SCRIPT.name, *files])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    results = re.findall(r"(\d+) of 15 held-out", capsys.readouterr().out)
    assert len(results) == 2
    assert min(map(int, results)) >= 14
