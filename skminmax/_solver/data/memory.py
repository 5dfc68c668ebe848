"""Refusing a dense factor that would not fit, before anything is allocated."""

import ctypes
import math
import os
from contextlib import suppress

from ..native import system

ALWAYS_FITS = 2**27  # bytes; below this the system is not asked


def require_memory(entries: float, purpose: str, advice: str = "") -> None:
    """Raise MemoryError unless this many float64 entries fit."""
    if not fits_in_memory(entries):
        raise MemoryError(
            f"{purpose} would need {8 * entries / 1e9:.1f} GB of memory, and "
            f"{available_memory() / 1e9:.1f} GB is available. {advice}".strip()
        )


def fits_in_memory(entries: float) -> bool:
    return 8 * entries <= ALWAYS_FITS or 8 * entries <= available_memory()


def available_memory() -> float:
    """Bytes that this process may still use, by the machine's, its groups' and its own cap."""
    if hasattr(ctypes, "windll"):
        return _available_on_windows(ctypes.windll.kernel32)
    limits = [math.inf]
    resident = mapped = 0
    with suppress(OSError, ValueError):
        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        mapped, resident, shared = (
            page * int(pages) for pages in (system.PROCESS / "statm").read_text().split()[:3]
        )
        resident -= shared
    for name in "memory.max", "memory.limit_in_bytes":
        limits += [limit for found in system.cgroup_numbers("memory", name) for limit in found]
    free = min(limits) - resident
    with suppress(ImportError):
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            free = min(free, cap - mapped)
    return max(free, 0)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX. Commit is physical memory and the page file together."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("free_physical", ctypes.c_uint64),
        ("commit", ctypes.c_uint64),
        ("free_commit", ctypes.c_uint64),
        ("virtual", ctypes.c_uint64),
        ("free_virtual", ctypes.c_uint64),
        ("reserved", ctypes.c_uint64),
    )


def _available_on_windows(kernel32: ctypes.CDLL) -> float:
    status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
    if not kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
        return math.inf
    return min(status.free_physical, status.free_commit, status.free_virtual)
