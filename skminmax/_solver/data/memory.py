"""Refusing a dense factor that would not fit, before anything is allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

ALWAYS_FITS = 2**27  # bytes; below this the system is not asked
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
    """Bytes that this process may still use, by the machine's, its container's and its own cap."""
    limits = [math.inf]
    resident = mapped = 0
    with suppress(OSError, ValueError, AttributeError):
        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        mapped, resident, shared = (
            page * int(pages) for pages in Path("/proc/self/statm").read_text().split()[:3]
        )
        resident -= shared
    for path in CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    free = min(limits) - resident
    with suppress(ImportError):
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            free = min(free, cap - mapped)
    return max(free, 0)
