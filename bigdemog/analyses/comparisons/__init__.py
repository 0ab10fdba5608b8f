"""Comparisons of models: treatments, pooled states, finer meshes and grids of parameters."""
