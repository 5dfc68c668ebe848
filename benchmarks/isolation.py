"""Time a function in a process of its own, which can crash or be stopped without harm."""

import multiprocessing
import pickle
import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import joblib
from threadpoolctl import threadpool_limits

START_TIMEOUT = 120.0  # seconds for a child to start and read its input

# Children are forked from a server that has imported the peers and never run them. That takes
# milliseconds, and is safe where forking a process that has used OpenMP is not. The server must
# not import skminmax, which keeps to one thread in a process that was forked after its import.
PRELOADED = ["sklearn.svm", "threadpoolctl", "daqp", "piqp", "benchmarks.peers"]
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
    checkout : Path or None
        A built checkout from which to import skminmax, in place of the installed one.
    """

    timeout: float = 60.0
    repeats: int = 5
    patience: float = 1.0
    pause: float = 0.15
    threads: int | None = None
    checkout: Path | None = None


@dataclass(frozen=True)
class Run:
    """A measured call. It has a `failure`, or `timed_out` after `seconds`, or has a `result`.

    `memory` is the rise of the peak resident size during the first call, in bytes, and `cores`
    is the call's processor time over its wall time. `warnings` are those of the first call.
    """

    seconds: float = float("inf")
    result: Any = None
    memory: float = float("nan")
    cores: float = float("nan")
    timed_out: bool = False
    failure: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Prepared:
    """A call of which `prepare`, which makes its argument from the data, is not timed."""

    prepare: Callable[[Any], Any]
    call: Callable[[Any], Any]


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _repeat(function: Callable[[Any], Any], data: Any, timing: Timing, pipe: Connection) -> None:
    """Send None before each call, and the best run after the last."""
    before = peak_bytes()
    best, spent, memory, heard = Run(), 0.0, 0, ()
    for call in range(1 + timing.repeats):
        if call < 2:
            time.sleep(timing.pause)
        pipe.send(None)
        with warnings.catch_warnings(record=True, action="always") as caught:
            processor, start = time.process_time(), time.perf_counter()
            result = function(data)
            seconds = time.perf_counter() - start
        cores = (time.process_time() - processor) / seconds
        if call == 0:
            memory = peak_bytes() - before
            heard = tuple(f"{each.category.__name__}: {each.message}" for each in caught)
        if seconds < best.seconds:
            best = Run(seconds, result, memory, cores, warnings=heard)
        spent += seconds
        if spent >= timing.patience:
            break
    pipe.send(best)


def _child(pickled: bytes, path: Path, timing: Timing, pipe: Connection) -> None:
    try:
        if timing.checkout is not None:
            sys.path.insert(0, str(timing.checkout))
            if not Path(import_module("skminmax").__file__).is_relative_to(timing.checkout):
                raise ImportError(f"skminmax was not imported from {timing.checkout}")
        function, data = pickle.loads(pickled), joblib.load(path)
        if timing.threads is not None:
            threadpool_limits(timing.threads)
        if isinstance(function, Prepared):
            function, data = function.call, function.prepare(data)
        _repeat(function, data, timing, pipe)
    except Exception as error:
        pipe.send(Run(failure=f"{type(error).__name__}: {error}"))


def _await_run(pipe: Connection, timing: Timing) -> Run:
    if not pipe.poll(START_TIMEOUT):
        return Run(failure="the process did not start")
    while (run := pipe.recv()) is None:
        if not pipe.poll(timing.timeout + timing.pause):
            return Run(timing.timeout, timed_out=True)
    return run


def measure(function: Callable[[Any], Any] | Prepared, path: Path, timing: Timing) -> Run:
    """Time ``function(data)`` in a new process, on the data that joblib stored at `path`."""
    receiver, sender = _CONTEXT.Pipe(duplex=False)
    child = _CONTEXT.Process(target=_child, args=(pickle.dumps(function), path, timing, sender))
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
