"""Sharing a long calculation among threads, and saying how far it has got."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from valuation.arrays import Integers
from valuation.engine import Book

Result = TypeVar("Result")


def _ignore(stage: str, done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class Work:
    threads: int = 1
    progress: Callable[[str, int, int], None] = _ignore
    """Is told a stage's name, and how many of its pieces are done and in all."""

    def map(self, stage: str, function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
        """In the order of the items, whatever the number of threads."""
        pool, results = ThreadPoolExecutor(self.threads), []
        try:
            for result in pool.map(function, items):
                results.append(result)
                self.progress(stage, len(results), len(items))
        finally:
            pool.shutdown(cancel_futures=True)
        return results

    def again(self, purpose: str) -> "Work":
        """For stages that have been run before, whose names then end with the `purpose`."""
        return Work(self.threads, lambda stage, done, total: self.progress(f"{stage} {purpose}", done, total))

    def part(self, first: int, stop: int, whole: int) -> "Work":
        """For a piece of a stage: from `first` to `stop` of its `whole`."""

        def progress(stage: str, done: int, total: int) -> None:
            self.progress(stage, first + (stop - first) * done // total, whole)

        return Work(self.threads, progress)


def pieces_of(book: Book, most: int) -> list[Integers]:
    """The rows, in runs of one product. Those of one duration, which share a block of lanes, are neighbours."""
    products = book.column("product")
    order = np.lexsort((book.column("duration_months"), products))
    runs = np.split(order, np.flatnonzero(np.diff(products[order])) + 1)
    return [run[first : first + most] for run in runs for first in range(0, len(run), most)]
