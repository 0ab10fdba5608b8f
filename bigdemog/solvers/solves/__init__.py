"""Solves with σI − U: the methods, and the choice among them."""
