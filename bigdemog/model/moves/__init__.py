"""From a distribution or a matrix to the factors of a move."""
