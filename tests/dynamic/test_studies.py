import numpy as np
import pytest

from bayes_mex.studies.designs.dynamic import ShortPanel, Yang
from tests.support import study_summary

pytestmark = pytest.mark.study
NAMES = ["x", "variance", "tau", "alpha_lag", "alpha_space_time", "alpha_error"]
# Table 4.1 of Yang (2022) at T = 3, by (√n, τ, errors): the means of the CQMLE and the M-estimate in 1,000 samples.
TABLE = {
    (7, 0.5, "normal"): (
        [0.9606, 0.8833, 0.4102, 1.0856, 1.1123, 1.1516],
        [1.0016, 0.9446, 0.5024, 1.1060, 1.1053, 1.1726],
    ),
    (7, 0.5, "mixture"): (
        [0.9602, 0.8958, 0.4124, 1.0839, 1.1095, 1.1531],
        [1.0030, 0.9605, 0.5069, 1.1075, 1.1054, 1.1749],
    ),
    (7, 0.5, "gamma"): (
        [0.9629, 0.8934, 0.4132, 1.0855, 1.1112, 1.1514],
        [1.0047, 0.9593, 0.5075, 1.1066, 1.1044, 1.1752],
    ),
    (7, -0.5, "normal"): (
        [0.9360, 0.8965, -0.6370, 1.0286, 1.0893, 1.1984],
        [0.9979, 0.9568, -0.4984, 1.1000, 1.1006, 1.1643],
    ),
    (7, -0.5, "gamma"): (
        [0.9357, 0.8995, -0.6364, 1.0241, 1.0856, 1.2181],
        [0.9969, 0.9607, -0.4982, 1.0944, 1.0957, 1.1889],
    ),
    (10, 0.5, "normal"): (
        [0.9629, 0.9214, 0.4136, 1.0828, 1.1085, 1.1069],
        [1.0013, 0.9812, 0.5028, 1.1013, 1.1001, 1.1301],
    ),
    (10, 0.5, "mixture"): (
        [0.9625, 0.9165, 0.4133, 1.0838, 1.1098, 1.1062],
        [1.0015, 0.9754, 0.5013, 1.1039, 1.1037, 1.1254],
    ),
    (10, -0.5, "normal"): (
        [0.9392, 0.9269, -0.6328, 1.0337, 1.0913, 1.1591],
        [1.0001, 0.9868, -0.4961, 1.1031, 1.1019, 1.1287],
    ),
}


@pytest.mark.parametrize(("side", "tau", "errors"), TABLE)
def test_table_4_1_and_the_opmd_errors(side, tau, errors):
    summary = study_summary(Yang(side, tau=tau, errors=errors), 500)
    for method, means in zip(("cqml", "m"), TABLE[side, tau, errors], strict=True):
        found = summary.loc[method].loc[NAMES]
        gaps = found["bias"] + [1, 1, tau, 1.1, 1.1, 1.1] - means
        assert (gaps.abs() < 3.5 * found["sd"] * np.sqrt(1 / 500 + 1 / 1000)).all(), gaps
    np.testing.assert_allclose(summary.loc["m", "se"], summary.loc["m", "sd"], rtol=0.15)


def test_the_posterior_has_no_short_panel_bias():
    summary = study_summary(ShortPanel(), 400)
    assert summary["coverage"]["posterior"].between(0.92, 0.98).all()
    found = summary.xs("persistence", level="parameter")
    assert found.loc["cqml", "bias"] == pytest.approx(-0.3, abs=0.02)
    assert (found.loc[["m", "posterior"], "bias"].abs() < 0.02).all()
