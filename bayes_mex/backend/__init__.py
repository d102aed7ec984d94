"""From a model's description to PyMC graphs, and from those to draws."""
