"""Handing freed memory back to the system."""

import ctypes
import platform

# With 256 channels at a quarter of the size, the mask features then pass the 32 MB that glibc takes from its heap.
LARGE_FRAME = 512 * 1024


def release_freed_memory() -> None:
    """glibc keeps what a backbone has freed, yet maps new memory for each large tensor, so the two would add up."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
