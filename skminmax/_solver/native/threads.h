/* The threads that the compiled loops may use, and how they were built. */
#include "simd.h"

#ifdef _OPENMP
#include <omp.h>
#define OPENMP_VERSION _OPENMP
#define openmp_threads() omp_get_max_threads()
#define OPENMP_ADDRESS ((uintptr_t)omp_get_max_threads)
#else
#define OPENMP_VERSION 0
#define openmp_threads() 1
#define OPENMP_ADDRESS 0
#endif

/* The calling thread's limit, or 0 for none. It is not left to omp_set_num_threads, which with
 * Microsoft's library acts on the whole process. */
#ifdef _MSC_VER
static __declspec(thread) int thread_limit;
#else
static _Thread_local int thread_limit;
#endif

#define TEXT_OF_(number) #number
#define TEXT_OF(number) TEXT_OF_(number)
#if defined(__clang__)
#define COMPILER_NAME "Clang " __clang_version__
#elif defined(__GNUC__)
#define COMPILER_NAME "GCC " __VERSION__
#elif defined(_MSC_VER)
#define COMPILER_NAME "MSVC " TEXT_OF(_MSC_FULL_VER)
#else
#define COMPILER_NAME "unknown"
#endif

static const char *vector_instructions(void)
{
    if (CLONE_HAS_AVX2)
        return CLONE_HAS_AVX512 ? "AVX-512" : "AVX2";
#if defined(__AVX512F__)
    return "AVX-512";
#elif defined(__AVX2__)
    return "AVX2";
#elif defined(__x86_64__) || defined(_M_X64)
    return "SSE2";
#elif defined(__ARM_FEATURE_SVE)
    return "SVE";
#elif defined(__aarch64__) || defined(_M_ARM64)
    return "NEON";
#else
    return "the compiler's default";
#endif
}
