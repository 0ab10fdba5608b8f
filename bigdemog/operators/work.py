"""The unit in which methods are compared. Work is counted and never timed, so the same model takes the same path.

One unit is about a nanosecond of one core. Only the ratios between these figures matter.
"""

from __future__ import annotations

#: A call from the interpreter to NumPy, however small its arrays.
CALL = 1500.0
#: One number of a vector that is read or written.
STREAM = 0.25
#: One entry of a matrix that is read in order, and used once.
READ = 0.2
#: One multiplication in a product of dense matrices.
MULTIPLY = 0.06
#: One entry of a sparse matrix that is found through its index.
INDEXED = 1.0
#: One entry that is put into a new matrix.
ASSEMBLE = 25.0
#: A matrix with more entries than this does not fit in the processor's cache, and is this much slower to read.
CACHE, BEYOND_CACHE = 2_500_000, 2.5
#: Below this many multiplications a loop is not worth loading the compiler for.
COMPILE_FROM = 25_000
