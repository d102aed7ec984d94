"""From a model's description to PyMC graphs, and from those to draws."""

from bayes_mex.backend.caches import provide_compile_folder

provide_compile_folder()
