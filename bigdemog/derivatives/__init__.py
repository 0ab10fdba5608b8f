"""From pairs of adjoint vectors to the inputs of a model, and from a change of inputs to its operators."""
