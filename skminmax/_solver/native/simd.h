/* What differs between compilers. CLONES compiles a function once per x86-64 level, and the loader
 * picks one at run time. */
#ifndef SKMINMAX_SIMD_H
#define SKMINMAX_SIMD_H

#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#define CLONE_HAS_AVX512 __builtin_cpu_supports("x86-64-v4")
#define CLONE_HAS_AVX2 __builtin_cpu_supports("x86-64-v3")
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
#define CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
#define CLONE_HAS_AVX512 __builtin_cpu_supports("avx512f")
#define CLONE_HAS_AVX2 __builtin_cpu_supports("avx2")
#else
#define CLONES
#define CLONE_HAS_AVX512 0
#define CLONE_HAS_AVX2 0
#endif

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch(address)
#elif defined(_MSC_VER)
#define INLINE static __forceinline
#define PREFETCH(address) ((void)0)
#else
#define INLINE static inline
#define PREFETCH(address) ((void)0)
#endif

#endif
