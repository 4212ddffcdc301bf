"""Reading a range from something that can only be read from its start, such as a gzip file."""

import threading
from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass
from typing import Any

_KEPT = 4


@dataclass(eq=False)
class _Cursor:
    key: Hashable
    chunks: Generator[Any, None, None]
    position: int = 0
    rest: Any = ()


_idle: list[_Cursor] = []
_lock = threading.Lock()


def read_range(
    key: Hashable, chunks: Callable[[], Generator[Any, None, None]], start: int, stop: int, end: int
) -> list[Any]:
    """The slices of `chunks()` that cover items `start` to `stop`, of `end` in all.

    A process remembers where it stopped in the stream called `key`. Partitions come roughly in order,
    so each worker decodes the stream about once, and not once for every partition.
    """
    with _lock:
        behind = [cursor for cursor in _idle if cursor.key == key and cursor.position <= start]
        cursor = max(behind, key=lambda cursor: cursor.position, default=None)
        if cursor:
            _idle.remove(cursor)
    cursor = cursor or _Cursor(key, chunks())
    found = []
    while cursor.position < stop:
        chunk = cursor.rest if len(cursor.rest) else next(cursor.chunks, None)
        if chunk is None:
            break
        used = min(len(chunk), stop - cursor.position)
        if cursor.position + used > start:
            found.append(chunk[max(start - cursor.position, 0) : used])
        cursor.position, cursor.rest = cursor.position + used, chunk[used:]
    with _lock:
        _idle.append(cursor)
        kept = [other for other in _idle if stop < end or other.key != key][-_KEPT:]
        for other in _idle:
            if other not in kept:
                other.chunks.close()
        _idle[:] = kept
    return found
