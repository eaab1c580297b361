"""Temporary files for the parts of a fit."""

import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# Below this share of free space, a part is computed again rather than written.
_SPARED = 0.05


@contextmanager
def spill_folder(parent: str | None) -> Iterator[str]:
    """Lend a folder that only this user can open; "" if none can be made."""
    folder = ""
    with suppress(OSError):
        if parent:
            os.makedirs(parent, exist_ok=True)
        folder = tempfile.mkdtemp(prefix="skstream-", dir=parent)
    try:
        yield folder
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


class Spill:
    """A file for one value, deleted with the last reference to it in this process."""

    def __init__(self, folder: str) -> None:
        self._folder, self._path = folder, folder and f"{folder}/{uuid.uuid4().hex}"
        weakref.finalize(self, _remove, self._path)

    def write(self, value: Any) -> bool:
        """Store the value if there is room, and tell whether there was."""
        with suppress(OSError):
            disk = shutil.disk_usage(self._folder)
            if disk.free > _SPARED * disk.total:
                with open(self._path, "wb") as file:
                    pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
                return True
        _remove(self._path)
        return False

    def read(self) -> Any:
        """Return the value."""
        with open(self._path, "rb") as file:
            return pickle.load(file)


def _remove(path: str) -> None:
    with suppress(OSError):
        os.remove(path)
