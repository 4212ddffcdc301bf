"""Settings for a process that is ours alone: the command's, or a local worker's. A library call never makes them."""

import ctypes
import gc
import platform
import sys

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def tune_process() -> None:
    # Imports make a million objects that last, and the data is in arrays: frequent collections find nothing.
    gc.set_threshold(200_000, 20, 100)
    # A thread that comes back from a kernel waits this long for the interpreter lock.
    sys.setswitchinterval(0.001)
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        # Each partition wants the memory that the last one freed. Handing it back to the system in between
        # costs a fifth of a large run, in page faults that threads queue for.
        library = ctypes.CDLL(None)
        for setting, size in ((_M_MMAP_THRESHOLD, 2**25), (_M_TRIM_THRESHOLD, 2**29), (_M_TOP_PAD, 2**26)):
            library.mallopt(setting, size)
