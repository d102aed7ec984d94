"""The parts from which a model is described. Nothing here imports PyMC."""
