"""Solves with σI − U, and Perron pairs, for factored operators. Nothing here knows demography."""
