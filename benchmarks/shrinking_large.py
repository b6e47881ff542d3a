"""One large instance of a high rank, recovered by `gamp-rie` in a process of its own."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from benchmarks.measure import Row, peak_bytes
from benchmarks.shrinking import solve


def run(quick: bool = False) -> Iterator[Row]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool.submit(_recover, 60 if quick else 1000).result()


def _recover(size: int) -> Row:
    with threadpool_limits(1):
        result = solve("gamp-rie", {"size": size, "rank": size // 5, "alpha": 0.95})
    return Row(
        f"gamp-rie at M = {size:,}, R = {size // 5}, α = 0.95",
        f"an error of {result.nmse_x:.1e}, in {peak_bytes() / 1e9:.2f} GB",
        "recovered, within 2 GB",
        f"{result.iterations} iterations, {time.process_time():.0f} s",
    )
