# The types that a matrix can store: those of its entries, and of a CSR matrix's indices.

from libc.stdint cimport int32_t, int64_t

ctypedef fused real:
    float
    double

ctypedef fused integer:
    int32_t
    int64_t
