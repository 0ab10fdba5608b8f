"""Finite populations stepped forward in time, many replicates at once. Nothing here reads files or prints."""
