"""File formats, and the gallery."""
