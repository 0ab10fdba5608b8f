"""The main results of a model together, for `bigdemog analyze` and the report."""
