"""The Box-Cox panel at N = 2,000, T = 50: its estimate against lme4's, and its posterior against Munnell's."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import import_everything, measure, ratio, rscript, run, timed

import bayes_mex as bm
from bayes_mex.studies.designs.transformed import BoxCoxPanel

# Brent's method on (-1, 1), to the 1e-4 in lambda to which the two must agree. lmer skips its convergence checks.
PROFILE = """
suppressMessages(library(lme4))
d <- read.csv("{file}"); d$unit <- factor(d$unit); d$time <- factor(d$time)
h <- function(v, l) (v^l - 1) / l
fits <- 0
profile <- function(l) {{
  fits <<- fits + 1; d$hy <- h(d$y, l); d$hx <- h(d$x2, l)
  fit <- lmer(hy ~ x1 + hx + (1 | unit) + (1 | time), d, REML = FALSE, control = lmerControl(calc.derivs = FALSE))
  as.numeric(logLik(fit)) + (l - 1) * sum(log(d$y))
}}
took <- system.time(best <- suppressMessages(optimize(profile, c(-1, 1), maximum = TRUE, tol = 1e-4)))
cat(format(c(took[["user.self"]] + took[["sys.self"]], best$maximum, best$objective, fits), digits = 12))
"""


def simulated(missing: float = 0.0) -> pd.DataFrame:
    return BoxCoxPanel(units=2000, periods=50, missing=missing).data(np.random.default_rng(0))


def large(data: pd.DataFrame) -> bm.TransformedPanel:
    return bm.TransformedPanel("y ~ x1 + x2", data, unit="unit", time="time", transformed=["x2"])


def munnell(data: pd.DataFrame) -> bm.TransformedPanel:
    return bm.TransformedPanel(
        "gsp ~ pcap + pc + emp + unemp", data, unit="state", time="year", transformed=["pcap", "pc", "emp"]
    )


def estimate(missing: float) -> dict[str, float]:
    data = simulated(missing)
    large(data.head(500))  # imports
    seconds, found = timed(lambda: large(data).estimate())
    bootstrap = timed(lambda: found.model.estimate(robust=True))[0]
    return {
        "seconds": seconds,
        "bootstrap": bootstrap,
        "lambda": found.params["lambda"],
        "loglik": found.loglik,
    }


def posterior(name: str, missing: float = 0.0) -> dict[str, float]:
    import_everything()
    states = bm.datasets.load("munnell")
    munnell(states).fit(seed=0, progress=False)  # compiles the one graph that both panels use
    make, data = (munnell, states) if name == "munnell" else (large, simulated(missing))
    seconds, fit = timed(lambda: make(data).fit(seed=1, progress=False))
    return {"seconds": seconds, **fit.diagnostics}


def main() -> None:
    ours, unbalanced = measure(estimate, 0.0), measure(estimate, 0.2)
    small, big = measure(posterior, "munnell"), measure(posterior, "large")
    ragged = measure(posterior, "large", 0.2)
    ratio("posterior at 100,000 rows over Munnell's", big["seconds"] / small["seconds"], "at most 3")
    ratio("the same with 20% of the rows missing", ragged["seconds"] / small["seconds"], "none")
    ratio("peak memory in GB", max(m["peak_gb"] for m in (ours, unbalanced, small, big, ragged)), "under 2")
    if not shutil.which("Rscript"):
        print("The comparison with lme4 needs Rscript.")
        return
    with tempfile.TemporaryDirectory() as folder:
        simulated().to_csv(file := Path(folder) / "panel.csv", index=False)
        seconds, power, loglik, fits = rscript(PROFILE.format(file=file.as_posix()))
    print(
        f"lme4: {seconds:.3g} s for {fits:.0f} fits, log-likelihood {loglik - ours['loglik']:+.2g} from ours"
    )
    ratio("gap in lambda to lme4", abs(power - ours["lambda"]), "at most 1e-4")
    ratio("profiling lme4 over our estimate", seconds / ours["seconds"], "at least 20")


if __name__ == "__main__":
    run(main)
