"""Student-t errors: the density's constant."""

from __future__ import annotations

import math
from typing import Any

from bayes_mex.numerics.algebra import NUMERIC, Algebra


def student_level(sigma: Any, nu: Any, xp: Algebra = NUMERIC) -> Any:
    """The log-density at zero."""
    return xp.gammaln((nu + 1) / 2) - xp.gammaln(nu / 2) - xp.log(nu * math.pi) / 2 - xp.log(sigma)
