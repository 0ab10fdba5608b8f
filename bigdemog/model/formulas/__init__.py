"""Users' expressions and functions, whose names pick axes and parameters."""

# Pickles of released models name these two here.
from bigdemog.model.formulas.formula import Formula as Formula
from bigdemog.model.formulas.formula import Table as Table
