"""Priors and the PyTensor building blocks. Only `priors` can be imported without PyMC."""
