"""The life course: what adds up over one life, and how that varies."""
