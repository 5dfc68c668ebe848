# How many threads a pass uses. Part of passes.pyx.

import os

from .system import usable_cores


cdef extern from "threads.h" nogil:
    const int OPENMP_VERSION
    const size_t OPENMP_ADDRESS
    const char *COMPILER_NAME
    int thread_limit
    int openmp_threads()
    const char *vector_instructions()

cdef enum:
    ENTRIES_PER_THREAD = 100000  # below this, waking a thread costs more than it saves

cdef int cores = usable_cores(OPENMP_ADDRESS)


def _use_one_core():
    global cores
    cores = 1


if hasattr(os, "register_at_fork"):  # for the reason, see `usable_cores`
    os.register_at_fork(after_in_child=_use_one_core)


cpdef int thread_count(Py_ssize_t entries) noexcept nogil:
    """The number of threads that a pass over this many entries uses."""
    cdef int most = min(cores, openmp_threads(), thread_limit or cores)
    return <int>max(1, min(most, entries // ENTRIES_PER_THREAD))


def limit_threads(int count):
    """Cap the threads of the calling thread's passes. Returns a count that restores the old cap."""
    global thread_limit
    cdef int before = thread_limit or cores
    thread_limit = max(1, count)
    return before


def build_information():
    """The compiler, the date of its OpenMP standard or 0, and the vector instructions in use."""
    return COMPILER_NAME.decode().strip(), OPENMP_VERSION, vector_instructions().decode()
