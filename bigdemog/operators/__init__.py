"""Factored non-negative operators on a product of axes. Nothing here knows demography."""
