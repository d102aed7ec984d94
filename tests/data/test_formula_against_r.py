"""Every function and operator gives the columns of R's model.matrix, stored by tests/reference/formulas.R."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from bayes_mex.data.formula.design import Design
from bayes_mex.data.formula.functions import FUNCTIONS
from tests.support import ROOT, expects

STORED = json.loads((ROOT / "tests" / "reference" / "formulas.json").read_text())
DATA, NEW = pd.DataFrame(STORED["data"]), pd.DataFrame(STORED["new"])
CASES = {case["formula"]: case for case in STORED["cases"]}
# Spellings that R lacks, with one that it has.
SYNONYMS = {
    "arcsinh(z)": "asinh(z)",
    "ceil(z)": "ceiling(z)",
    "center(x)": "scale(x, scale = FALSE)",
    "maximum(z, x - 2)": "pmax(z, x - 2)",
    "minimum(x, 2)": "pmin(x, 2)",
    "power(x, 2)": "I(x**2)",
    "round(z + 0.5)": "ceiling(z)",
    "square(x)": "I(x**2)",
    "where(z > 0, x, -1)": "ifelse(z > 0, x, -1)",
    "C(k)": "factor(k)",
    "C(g, Treatment('c'))": "relevel(factor(g), 'c')",
    "I(3 * id % 2)": "I((3 * id) %% 2)",
    "I(z // 0.3)": "I(z %/% 0.3)",
    "I(x > 2 && z > 0 || id == 3)": "I(x > 2 & z > 0 | id == 3)",
    "I(2 * id %in% [2, 4, 6])": "I(2 * id %in% c(2, 4, 6))",
    "bs(x, df=5, lower_bound=0, upper_bound=4)": "bs(x, df = 5, Boundary.knots = c(0, 4))",
}


@pytest.mark.parametrize("text", [*CASES, *SYNONYMS])
@expects("Some values lie outside")
def test_columns_are_those_of_r(text):
    case = CASES[SYNONYMS.get(text, text)]
    design, expected = (
        Design(f"y ~ {text}", DATA.copy(), DATA.index, takes=["offset"]),
        np.array(case["columns"]),
    )
    assert design.matrix.T.shape == expected.shape
    # The columns of an interaction may come in another order.
    order = [np.abs(design.matrix.T - column).max(axis=1).argmin() for column in expected]
    np.testing.assert_allclose(design.matrix.T[order], expected, rtol=1e-9, atol=1e-10)
    if "new" in case:
        np.testing.assert_allclose(
            design.changed(NEW, NEW.index).T[order], case["new"], rtol=1e-9, atol=1e-10
        )
    if "offset" in case:
        np.testing.assert_allclose(design.offset, case["offset"])


def test_no_function_goes_unchecked():
    assert set(FUNCTIONS) <= set(re.findall(r"([\w.]+)\(", " ".join([*CASES, *SYNONYMS])))
