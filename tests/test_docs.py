import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    f"{page.stem}-{i}": code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    for i, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run_without_warnings_and_fit_a_model(name):
    scope = {}
    exec(EXAMPLES[name], scope)
    assert any(hasattr(value, "labels_") for value in scope.values())


def test_the_tour_finds_the_recessions(capsys):
    runpy.run_path(str(ROOT / "docs/examples/tour.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert output.count("\n---") == 5
    assert re.search(r"^ +1974 .*1982", output, re.M)
    assert "nan" not in output.lower().split()
