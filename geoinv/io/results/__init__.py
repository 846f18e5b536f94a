"""Storage of results (NetCDF and CSV), and of checkpoints and GAN generators (safetensors)."""
