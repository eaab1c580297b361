"""Refusal of work that cannot fit in memory."""

import os
from functools import cache
from pathlib import Path

_ASSUMED_MEMORY = 2**36
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


@cache
def memory_limit() -> int:
    """Return the most bytes that a state or table may take: half of the memory.

    Half, because learning holds the old state and the new one at once.
    """
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        memory = _ASSUMED_MEMORY
    for path in _CONTAINER_LIMITS:
        try:
            memory = min(memory, int(Path(path).read_text()))
        except (OSError, ValueError):  # no container, or "max"
            continue
    return memory // 2


def check_memory(n_numbers: float, what: str, way_out: str) -> None:
    """Refuse to build `n_numbers` float64 or int64 values if they cannot fit."""
    if 8.0 * n_numbers > memory_limit():
        raise ValueError(
            f"{what} would take {8.0 * n_numbers / 2**30:,.1f} GiB, more than the "
            f"limit of {memory_limit() / 2**30:,.1f} GiB (half of this machine's "
            f"memory). {way_out}"
        )
