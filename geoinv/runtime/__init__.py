"""Where and how the work runs: devices, batches, clusters, the cache and CPU kernels."""
