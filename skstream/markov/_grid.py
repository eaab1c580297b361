"""An index that rules out most centres by single features, 62 centres at a time.

A centre within reach of a row is within reach in every feature. Each feature's axis is
cut into cells, which wrap around, and each cell has a bit for every centre that could
reach it. The bits that all of a row's cells share are its only candidates.
"""

import numpy as np

from .._core.compile import subroutine
from .._core.typing import Floats, Ints

# A centre may move by this share of the reach before it must be marked again.
SLACK = 1 / 16
_CELLS = 64
_CELLS_PER_REACH = 4
_MAX_FEATURES = 16
# Bits per word: with the sign left alone, Python's integers behave as compiled ones.
_WORD = 62
# Powers of two up to a word differ modulo 67, so this finds a lone bit's place.
_PLACE = np.zeros(67, np.int64)
_PLACE[[2**bit % 67 for bit in range(_WORD)]] = range(_WORD)
# With fewer rows or states, building the grid costs more than it saves.
_MIN_ROWS, _MIN_STATES = 128, 16
NO_GRID = np.empty((0, 0), np.int64)


def empty_grid(n_rows: int, n_features: int, capacity: int) -> Ints:
    """Return a grid with no centres marked, or one with no cells if none would pay."""
    if n_rows < _MIN_ROWS or capacity < _MIN_STATES:
        return NO_GRID
    n_cells = min(n_features, _MAX_FEATURES) * _CELLS
    return np.zeros((n_cells, capacity // _WORD + 1), np.int64)


@subroutine
def _cell(value: float, density: float) -> int:
    """Return a cell's number before wrapping. It never falls as the value rises."""
    return int(min(max(value * density, -1e18), 1e18))


@subroutine
def mark(grid: Ints, centers: Floats, j: int, radius: float, again: bool) -> None:
    """Overwrite centre j's bits; unless `again`, it has none yet."""
    word, bit = j // _WORD, 1 << j % _WORD
    density, wide = _CELLS_PER_REACH / radius, radius * (1 + SLACK + 1e-6)
    for cell in range(len(grid) if again else 0):
        grid[cell, word] &= ~bit
    for f in range(len(grid) // _CELLS):
        c, low, n = centers[f, j], 0, _CELLS
        if c == c:
            low = _cell(c - wide, density)
            n = min(_cell(c + wide, density) - low + 1, n)
        for cell in range(low, low + n):
            grid[f * _CELLS + (cell & _CELLS - 1), word] |= bit


@subroutine
def look_up(
    grid: Ints, row: Floats, n: int, radius: float, cells: Ints, found: Ints
) -> int:
    """List the row's candidates in `found`; return how many, or -1 for too many.

    `cells` is work space, as long as the row.
    """
    density, n_cells = _CELLS_PER_REACH / radius, 0
    for f in range(len(grid) // _CELLS):
        if row[f] == row[f]:
            cells[n_cells] = f * _CELLS + (_cell(row[f], density) & _CELLS - 1)
            n_cells += 1
    if n_cells == 0:
        return -1
    n_found = 0
    for word in range(n // _WORD + 1):
        bits = -1
        for k in range(n_cells):
            bits &= grid[np.uint64(cells[k]), word]
        while bits:
            lowest = bits & -bits
            found[n_found] = word * _WORD + _PLACE[np.uint64(lowest) % np.uint64(67)]
            n_found += 1
            bits ^= lowest
        if n_found > 4 + n // 8:
            return -1
    return n_found
