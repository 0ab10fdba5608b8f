"""`--report`: the results of `bigdemog analyze` as one page that stands alone."""
