import sys

import pytest

from skstream._core import limits
from skstream._core.foreign import require


def test_the_limit_is_half_of_a_containers_memory(tmp_path, monkeypatch):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limited").write_text(f"{2**28}\n")
    paths = [tmp_path / name for name in ("absent", "unlimited", "limited")]
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", paths)
    assert limits.memory_limit.__wrapped__() == 2**27


def test_a_refusal_gives_the_size_and_a_way_out():
    limits.check_memory(limits.memory_limit() // 8, "A table", "Shrink it.")
    with pytest.raises(ValueError, match=r"A table would take 8,192.0 GiB.*Shrink it"):
        limits.check_memory(2**40, "A table", "Shrink it.")


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r'needs dask\. .*pip install "\.\[dask\]"'):
        require("dask.array", "dask", "This")
