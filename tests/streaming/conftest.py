import pytest

from skstream.streaming import load, save


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.skstream"


@pytest.fixture
def reopen(path):
    def reopen(model, **options):
        save(model, path, **options)
        return load(path, **options)

    return reopen
