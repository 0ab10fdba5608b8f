"""Growth and renewal: λ and its vectors, R₀, the spectrum and transients."""
