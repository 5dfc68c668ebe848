"""What the operating system grants this process."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from joblib import cpu_count

PROCESS = Path("/proc/self")
CGROUPS = Path("/sys/fs/cgroup")
FORKED_WITHOUT_EXEC = 0x40  # Linux's process flag PF_FORKNOEXEC
FLAGS_FIELD = 6  # of /proc/self/stat, counted from the first after the command's name
ANY_NUMBER = 2**15  # of threads


def usable_cores(openmp_address: int) -> int:
    """Those of the affinity mask and the CPU quota, unless OMP_NUM_THREADS says otherwise.

    GNU OpenMP hangs in a forked child if anything in the parent used it. So a child gets one core
    if our OpenMP, which has a function at this address, may have come from its parent.
    """
    if any(openmp_address in span for span in _INHERITED_OPENMP):
        return 1
    if os.environ.get("OMP_NUM_THREADS"):
        return ANY_NUMBER
    quotas = [
        *cgroup_numbers("cpu", "cpu.max"),
        *cgroup_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    shares = [quota / period for quota, period in quotas if quota > 0]
    return math.ceil(min([cpu_count(), *shares]))


def cgroup_numbers(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group that binds this process and sets them."""
    for folder in _cgroup_folders(controller):
        with suppress(OSError, ValueError):  # no limit is spelled "max"
            yield [int(word) for name in files for word in (folder / name).read_text().split()]


def _cgroup_folders(controller: str) -> set[Path]:
    """The process's own groups and their ancestors, in both versions of the interface."""
    folders = {CGROUPS, CGROUPS / controller}
    with suppress(OSError, ValueError):
        for line in (PROCESS / "cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, own = CGROUPS / controllers, PurePosixPath(name.lstrip("/"))
                folders.update(root / group for group in (own, *own.parents))
    return folders


def _openmp_in_a_forked_child() -> list[range]:
    """Where OpenMP libraries are mapped, if this process is a copy of its parent."""
    try:
        fields = (PROCESS / "stat").read_bytes().rpartition(b")")[2].split()
        if not int(fields[FLAGS_FIELD]) & FORKED_WITHOUT_EXEC:
            return []
        lines = (PROCESS / "maps").read_bytes().splitlines()
        spans = [line.split()[0].split(b"-") for line in lines if b"omp" in line]
        return [range(int(start, 16), int(end, 16)) for start, end in spans]
    except (OSError, ValueError, IndexError):
        return []


_INHERITED_OPENMP = _openmp_in_a_forked_child()
