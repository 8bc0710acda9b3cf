/* Which build of the kernels this CPU can run. It is asked of the baseline build. */

/* An index into BUILDS of library.py. The features are those that setup.py compiles with. */
int widest_build(void) {
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"));
#else
    return 0;
#endif
}
