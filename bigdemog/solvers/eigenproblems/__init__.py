"""The Perron pair, R₀ and the leading eigenvalues."""
