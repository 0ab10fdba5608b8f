"""Model files: reading, writing, and the gallery."""
