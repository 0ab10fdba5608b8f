"""What every analysis is written from: the calculus and its adjoint, results, records and starts."""
