"""Large populations through time, by products with the kernels: runs of random years, and fixed points."""
