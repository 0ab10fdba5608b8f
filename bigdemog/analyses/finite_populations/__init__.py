"""Finite populations: demographic and environmental variance, stochastic growth and extinction."""
