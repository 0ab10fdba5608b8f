"""A model in numbers: its steps, pathways and operators."""
