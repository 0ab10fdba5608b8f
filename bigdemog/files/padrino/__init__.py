"""The PADRINO database of integral projection models (Levin et al. 2022)."""
