# What an entry point checks before it releases the GIL. The loops themselves check nothing.

from libc.stdint cimport int64_t


cdef inline int check_shapes(bint agree) except -1:
    if not agree:
        raise ValueError("The shapes of the arrays do not fit each other.")
    return 0


cdef inline int check_index(const int64_t[::1] index, Py_ssize_t size) except -1:
    cdef Py_ssize_t i
    for i in range(index.shape[0]):
        if not 0 <= index[i] < size:
            raise IndexError(f"An index lies outside range({size}).")
    return 0
