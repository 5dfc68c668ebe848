"""Time a function in a process of its own, which can crash or be stopped without harm."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import joblib
from threadpoolctl import threadpool_limits

START_TIMEOUT = 120.0  # seconds for a child to start and read its input

# Children are forked from a server that has imported the peers and never run them. That takes
# milliseconds, and is safe where forking a process that has used OpenMP is not. The server must
# not import skminmax, which keeps to one thread in a process that was forked after its import.
PRELOADED = ["scipy.optimize", "sklearn.svm", "threadpoolctl", "daqp", "piqp"]
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(PRELOADED)


@dataclass(frozen=True)
class Timing:
    """How to time a call.

    Attributes
    ----------
    timeout : float
        Seconds after which a call is stopped.
    repeats : int
        Most calls after the first, which warms the process up. The best of all counts.
    patience : float
        No repeat starts once the calls have taken this many seconds together.
    pause : float
        Seconds of rest before the first two calls. OpenBLAS's idle threads spin for a while
        after their last job, and would take a core from the call.
    threads : int or None
        A limit for BLAS and OpenMP.
    """

    timeout: float = 60.0
    repeats: int = 5
    patience: float = 1.0
    pause: float = 0.15
    threads: int | None = None


@dataclass(frozen=True)
class Run:
    """A measured call. It has a `failure`, or `timed_out` after `seconds`, or has a `result`.

    `memory` is the rise of the peak resident size during the first call, in bytes, and `cores`
    is the call's processor time over its wall time.
    """

    seconds: float = float("inf")
    result: Any = None
    memory: float = float("nan")
    cores: float = float("nan")
    timed_out: bool = False
    failure: str | None = None


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _repeat(function: Callable[[Any], Any], data: Any, timing: Timing, pipe: Connection) -> None:
    """Send None before each call, and the best run after the last."""
    before = _peak_bytes()
    best, spent = Run(), 0.0
    for call in range(1 + timing.repeats):
        if call < 2:
            time.sleep(timing.pause)
        pipe.send(None)
        processor, start = time.process_time(), time.perf_counter()
        result = function(data)
        seconds = time.perf_counter() - start
        cores = (time.process_time() - processor) / seconds
        if call == 0:
            memory = _peak_bytes() - before
        if seconds < best.seconds:
            best = Run(seconds, result, memory, cores)
        spent += seconds
        if spent >= timing.patience:
            break
    pipe.send(best)


def _child(function: Callable[[Any], Any], path: Path, timing: Timing, pipe: Connection) -> None:
    try:
        if timing.threads is not None:
            threadpool_limits(timing.threads)
        _repeat(function, joblib.load(path), timing, pipe)
    except Exception as error:
        pipe.send(Run(failure=f"{type(error).__name__}: {error}"))


def _await_run(pipe: Connection, timing: Timing) -> Run:
    if not pipe.poll(START_TIMEOUT):
        return Run(failure="the process did not start")
    while (run := pipe.recv()) is None:
        if not pipe.poll(timing.timeout + timing.pause):
            return Run(timing.timeout, timed_out=True)
    return run


def measure(function: Callable[[Any], Any], path: Path, timing: Timing) -> Run:
    """Time ``function(data)`` in a new process, on the data that joblib stored at `path`."""
    receiver, sender = _CONTEXT.Pipe(duplex=False)
    child = _CONTEXT.Process(target=_child, args=(function, path, timing, sender))
    child.start()
    sender.close()
    try:
        return _await_run(receiver, timing)
    except EOFError:
        child.join()
        return Run(failure=f"the process died with exit code {child.exitcode}")
    finally:
        child.kill()
        child.join()
        receiver.close()
