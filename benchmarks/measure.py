"""Time, peak memory and tables, for all the benchmarks."""

import ctypes
import gc
import math
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

# The public data, which is not part of the repository.
REFERENCE = Path(__file__).parents[2] / "shared/reference"
_REPEATS = 5
# A slow run is repeated only until this many seconds are spent.
_BUDGET = 2.0


class Measure(NamedTuple):
    result: Any
    seconds: float
    megabytes: float


def peak_memory(run):
    """Return a run's result and the most that resident memory rose, in MB."""
    gc.collect()
    with suppress(OSError, AttributeError):  # glibc hoards what earlier runs freed
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not done.wait(0.001):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = run()
        seen.append(process.memory_info().rss)
    finally:
        done.set()
        watcher.join()
    return result, (max(seen) - seen[0]) / 1e6


def best_time(run):
    """Return the least time of up to five runs."""
    time.sleep(0.05)  # let the spinning threads of an earlier run fall asleep
    times = []
    while len(times) < _REPEATS and math.fsum(times) < _BUDGET:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(run, X):
    """Warm `run` up on the start of X, then take its memory and its time apart."""
    run(X[: max(len(X) // 20, min(len(X), 1000))])
    result, megabytes = peak_memory(lambda: run(X))
    return Measure(result, best_time(lambda: run(X)), megabytes)


def stream(model, X, size):
    """Feed X to `partial_fit`, `size` rows a call."""
    for start in range(0, len(X), size):
        model.partial_fit(X[start : start + size])
    return model


def rounded(value, digits):
    """Round to significant digits, for printing without an exponent."""
    return float(f"{value:.{digits}g}")


def lead(ratio):
    """Say in words that one rate is `ratio` times another."""
    times = rounded(max(ratio, 1 / ratio), 2)
    word = "faster" if ratio > 1 else "slower"
    return "as fast" if times == 1 else f"{times:,g} times {word}"


def row(*cells):
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(title, *columns):
    """Start a Markdown table."""
    print(f"\n### {title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))
