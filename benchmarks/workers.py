"""What the parallel runner costs for each task, and what a second worker gains."""

import time

import numpy as np
from harness import report

from spillpanel.parallel.runner import run_tasks


def nothing(shared, task, rng):
    return task


def millisecond(shared, task, rng):
    return np.sort(shared[:100_000] + rng.normal(size=100_000))[task]


def seconds(function, count, shared, n_jobs):
    start = time.perf_counter()
    run_tasks(function, range(count), shared, seed=0, n_jobs=n_jobs, progress=False)
    return time.perf_counter() - start


if __name__ == "__main__":
    large = np.zeros(10_000_000)  # 80 MB
    seconds(nothing, 10, None, 2)  # start the workers
    print(f"An empty task takes {seconds(nothing, 20_000, None, 1) * 50:.0f} microseconds.")
    one, two = (seconds(millisecond, 3000, large, n_jobs) for n_jobs in (1, 2))
    print(f"A short task takes {one / 3:.1f} ms.")
    report("Two workers against one, short tasks sharing 80 MB", one / two, at_least=1.6)
