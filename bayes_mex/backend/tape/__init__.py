"""Run a PyTensor graph as a list of calls to compiled loops, so that no model needs a compilation of its own."""
