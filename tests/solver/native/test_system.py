"""The limits on threads and memory, read from made-up system files."""

import ctypes
import math
import os
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import skminmax
from skminmax._solver.data.memory import available_memory, require_memory
from skminmax._solver.native import passes, system


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A function that puts the process of a 64-core machine in a control group."""
    monkeypatch.setattr(system, "PROCESS", tmp_path)
    monkeypatch.setattr(system, "CGROUPS", tmp_path)
    monkeypatch.setattr(system, "cpu_count", lambda: 64)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def describe(membership, files):
        for name, text in {"cgroup": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return describe


def quota_of_version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    "membership, files, cores",
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "5000 100000", "job/step/cpu.max": "max 100000"}, 1),
        ("3:cpu,cpuacct:/job", quota_of_version_1("cpu,cpuacct/job", 400_000), 4),
        ("3:cpu:/hidden/by/the/container", quota_of_version_1("cpu", 200_000), 2),
        ("3:cpu:/", quota_of_version_1("cpu", -1), 64),
    ],
)
def test_threads_obey_the_cpu_quota(machine, monkeypatch, membership, files, cores):
    machine(membership, files)
    assert system.usable_cores(0) == cores
    monkeypatch.setenv("OMP_NUM_THREADS", "100")
    assert system.usable_cores(0) >= 100


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no control groups.")
@pytest.mark.parametrize(
    "membership, files",
    [
        ("0::/job/step", {"job/memory.max": 3 * 10**8, "job/step/memory.max": "max"}),
        ("0::/job", {"memory.max": 10**9, "job/memory.max": 3 * 10**8, "other/memory.max": 1}),
        ("5:cpu:/other\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 3 * 10**8}),
    ],
)
def test_the_memory_guard_sees_the_limit_of_a_batch_job(machine, membership, files):
    machine(membership, files)
    with pytest.raises(MemoryError, match="0.8 GB of memory, and 0.3 GB is available"):
        require_memory(1e8, "A factor")


@pytest.mark.parametrize("succeeds, expected", [(1, 3e9), (0, math.inf)])
def test_the_memory_guard_asks_windows(monkeypatch, succeeds, expected):
    def status(pointer):
        assert ctypes.string_at(pointer, 4) == struct.pack("I", 64)
        sizes = [10**9 * size for size in (16, 5, 20, 3, 1000, 900, 0)]
        ctypes.memmove(pointer, struct.pack("2I7Q", 64, 50, *sizes), 64)
        return succeeds

    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=status)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    assert available_memory() == expected


def test_overlapping_limits_stay_with_their_threads():
    usual, together = passes.thread_count(2**40), threading.Barrier(2, timeout=60)

    def task():
        before = passes.limit_threads(1)
        together.wait()
        together.wait()
        within = passes.thread_count(2**40)
        passes.limit_threads(before)
        return within

    with ThreadPoolExecutor(1) as pool:
        limited = pool.submit(task)
        together.wait()
        meanwhile = passes.thread_count(2**40)
        together.wait()
    assert (limited.result(), meanwhile, passes.thread_count(2**40)) == (1, usual, usual)


FORK_AND_IMPORT = """
import ctypes, os, signal
if {parent_uses_openmp}:
    ctypes.CDLL("libgomp.so.1").GOMP_parallel(ctypes.CDLL(None).getpid, None, 2, 0)
if not os.fork():
    signal.alarm(60)
    import numpy as np
    from skminmax import MinimumEnclosingBall
    from skminmax._solver.native.passes import thread_count
    ball = MinimumEnclosingBall().fit(np.random.default_rng(0).random((20_000, 30)))
    print(ball.converged_, thread_count(2**40), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It is GNU OpenMP that hangs.")
@pytest.mark.parametrize("parent_uses_openmp", [True, False])
def test_a_child_that_imports_after_the_fork_does_not_hang(parent_uses_openmp):
    try:
        ctypes.CDLL("libgomp.so.1")
    except OSError:
        pytest.skip("GNU OpenMP is not installed.")
    env = {**os.environ, "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-c", FORK_AND_IMPORT.format(parent_uses_openmp=parent_uses_openmp)]
    run = subprocess.run(command, capture_output=True, text=True, env=env)
    converged, threads = run.stdout.split() or (run.stderr, None)
    assert converged == "True"
    if not parent_uses_openmp and passes.build_information()[1]:
        assert threads == "2"


def test_show_versions(capsys):
    skminmax.show_versions()
    lines = capsys.readouterr().out.splitlines()
    facts = dict(line.strip().split(": ", 1) for line in lines)
    assert facts["skminmax"] == skminmax.__version__ and facts["numpy"] == np.__version__
    assert facts["compiler"].split()[0] in ("GCC", "Clang", "MSVC")
    assert facts["OpenMP"].startswith("yes") or facts["threads"] == "1"
    assert facts["vector instructions"]
