"""The network model at the full size of the paper's application, on simulated students.

Run `python benchmarks/network.py`. The paper had to drop its groups of 80 or more.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from harness import import_everything, measure, ratio, run, timed

import bayes_mex as bm
from bayes_mex.numerics.filters import Exponential

TRUTH = {"alpha_lag": -0.05, "alpha_error": 0.03}
TERMS = [f"x{at}" for at in range(14)]
FORMULA = "y ~ " + " + ".join(TERMS)


def school_sizes(groups: int, people: int, largest: int) -> np.ndarray:
    """Sizes from 12 to `largest`, skewed to the right, that add up to `people`."""
    grid = np.linspace(0, 1, groups)
    powers = np.linspace(0.3, 8, 4000)
    totals = (12 + (largest - 12) * grid ** powers[:, None]).astype(int)
    sizes = totals[np.argmax(totals.sum(axis=1) <= people)]
    sizes[1 : 1 + people - sizes.sum()] += 1
    return sizes


def students(sizes: np.ndarray) -> tuple[pd.DataFrame, scipy.sparse.csr_array]:
    """Each student names up to ten schoolmates, and one in seven names nobody."""
    rng, n = np.random.default_rng(0), sizes.sum()
    school, start = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    rows = np.repeat(np.arange(n), rng.integers(1, 11, n) * (rng.random(n) > 1 / 7))
    size, first = sizes[school[rows]], start[school[rows]]
    columns = first + (rows - first + rng.integers(1, size)) % size
    w = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n)).sign()
    x, exponential = rng.standard_normal((n, len(TERMS))), Exponential(w)
    mean = x @ np.linspace(-0.5, 0.5, 14) + w @ (x @ np.linspace(0.1, -0.05, 14))
    errors = exponential.solve(TRUTH["alpha_error"], rng.standard_normal(n))
    y = exponential.solve(TRUTH["alpha_lag"], mean + rng.standard_normal(len(sizes))[school] + errors)
    return pd.DataFrame(x, columns=TERMS).assign(y=y, school=school), w


def warm_up() -> None:
    """Imports are left out of the timings."""
    data, w = students(school_sizes(10, 300, 60))
    bm.Network("y ~ x0", data, group="school", lag=w).estimate(robust=True)


def largest_miss(values: pd.Series, errors: pd.Series) -> float:
    return max(abs(values[name] - truth) / errors[name] for name, truth in TRUTH.items())


def estimate(groups: int, people: int, largest: int, robust: bool, every: int = 1) -> dict:
    warm_up()
    data, w = students(school_sizes(groups, people, largest)[every // 2 :: every])
    seconds, found = timed(
        lambda: bm.Network(FORMULA, data, group="school", lag=w, error=w).estimate(robust=robust)
    )
    assert found.converged
    return {
        "n": len(data),
        "seconds": seconds,
        "errors_from_truth": largest_miss(found.params, found.std_errors),
    }


def posterior() -> dict:
    import_everything()
    data, w = students(school_sizes(792, 90_000, 400))
    seconds, fit = timed(
        lambda: bm.Network(FORMULA, data, group="school", lag=w, error=w).fit(seed=1, progress=False)
    )
    summary = fit.summary()
    miss = largest_miss(summary["mean"], summary["sd"])
    return {"seconds": seconds, "errors_from_truth": miss, **fit.diagnostics}


def dense() -> dict:
    """One evaluation of the n-by-n scores at our root, and the covariance. A search would need many more."""
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.network.dense import Paper

    warm_up()
    data, w = students(school_sizes(40, 2_000, 150))
    ours, model = timed(lambda: bm.Network(FORMULA, data, group="school", lag=w, error=w))
    seconds, found = timed(lambda: model.estimate(robust=True))
    z = np.column_stack([data[TERMS], w @ data[TERMS].to_numpy()])
    paper = Paper(data["y"].to_numpy(), z - z.mean(axis=0), data["school"].to_numpy(), *[w.toarray()] * 2)
    paper.level = Exponential(w).apply(model.estimate().params["alpha_lag"], paper.y).mean()
    once, scores = timed(lambda: paper.at(found.params[list(TRUTH)].to_numpy()).robust_scores())
    rest, cov = timed(paper.robust_cov)
    gap = np.abs(np.sqrt(np.diag(cov)) / found.std_errors.to_numpy()[:-1] - 1).max()
    return {
        "ours": ours + seconds,
        "dense_scores": once,
        "dense_covariance": rest,
        "largest_score": np.abs(scores).max(),
        "std_error_gap": gap,
    }


def main() -> None:
    full = {
        "direct M-estimate": measure(estimate, 792, 90_000, 400, False),
        "direct robust estimate": measure(estimate, 792, 90_000, 400, True),
        "posterior": measure(posterior),
    }
    small, large = measure(estimate, 792, 90_000, 400, True, 10), full["direct robust estimate"]
    against = measure(dense)
    for label, figures in full.items():
        ratio(f"90,000 students, {label}, seconds", figures["seconds"], "about 120 at most")
        ratio(f"90,000 students, {label}, GB", figures["peak_gb"], "under 4")
    ratio("time for ten times the groups", large["seconds"] / small["seconds"], "at most 12")
    least = against["dense_scores"] + against["dense_covariance"]
    ratio(
        "n = 2,000: one dense evaluation and covariance, over our whole estimate",
        least / against["ours"],
        "at least 50",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesMexWarning)
    run(main)
