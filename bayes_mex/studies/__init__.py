"""Monte Carlo and calibration studies, on any executor.

A design is a function of a random generator that simulates and analyses one data set, and returns
rows made by `estimate_rows`, `posterior_rows` or `pvalue_row`. `run_study` repeats it.
"""

from bayes_mex.studies.calibration import Calibration
from bayes_mex.studies.results import Study, estimate_rows, posterior_rows, pvalue_row
from bayes_mex.studies.runner import run_study

__all__ = ["Calibration", "Study", "estimate_rows", "posterior_rows", "pvalue_row", "run_study"]
