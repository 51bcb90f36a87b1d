"""What the CPU kernels share: vectors, threads and the cache of compiled code."""
