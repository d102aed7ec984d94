"""A cross-section with a binary outcome: the probit whose latent outcome has a lag or an error process."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayes_mex.checks.remedies import Remedy
from bayes_mex.components.draws import Draws
from bayes_mex.components.probit import LATENT, LatentStructure
from bayes_mex.errors import BayesMexError, warn
from bayes_mex.numerics.arrays import Array, covariance_root
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import spatial
from bayes_mex.specifications.cross_section.complete import Complete
from bayes_mex.specifications.cross_section.pairwise import ProbitEstimate, estimate_probit, pairwise_of
from bayes_mex.specifications.model import Model
from bayes_mex.specifications.plan import Plan, Sampled

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct

_BYTES, _MUCH = 50, 4e9  # that sampling takes for each latent value of each draw, and in all
_SLOW = 0.1  # effective draws for each draw


class Binary(Complete):
    structure: LatentStructure
    estimate_class = ProbitEstimate

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return {
            "rare_outcome": Remedy("Use fit() with priors that you can defend, or a less extreme threshold."),
            "unequal_variances": Remedy(
                "Add squares or interactions of the regressors, or take their logarithms."
            ),
            "residual_dependence": Remedy(
                "Pass contextual=True, or compare with the model that has error= instead."
            ),
        }

    def estimate(self, model: Model, robust: bool, cluster: str | None) -> Estimate:
        if robust or cluster is not None:
            raise BayesMexError(
                "robust=True and cluster= are not built for family='probit', whose estimate itself is biased by "
                "unequal variances. Leave them out and read checks(). Or use family='gaussian', a linear probability "
                "model that takes both; or Multilevel with family='bernoulli' for shocks to groups."
            )
        return estimate_probit(model, self.structure)

    def table(self, plan: Plan) -> Direct:
        """Latent values have no sufficient statistics, so there is one way to sample."""
        return self.direct(plan)

    def direct(self, plan: Plan) -> Direct:
        from bayes_mex.backend.probit import LatentDirect

        return LatentDirect(self.structure, *self._seed(plan.estimate, plan.fixed), plan.start)

    def _seed(self, estimate: Estimate, fixed: bool) -> tuple[Array, Array]:
        """Roughly the posterior's mean and a root of its covariance: the estimate, once it has met the priors."""
        point = estimate.params.to_numpy()
        means, sds = np.transpose([parameter.bulk for parameter in self.structure.parameters.values()])
        if not estimate.converged:  # the priors have already held it in
            pairwise = pairwise_of(self.structure)
            information = pairwise.scores(*pairwise.directions(point)).information * np.outer(sds, sds)
            return point, sds[:, None] * covariance_root(np.linalg.inv(information + np.eye(len(sds))))
        if fixed:
            sds[len(self.structure.terms) :] = np.inf
        informed = estimate.cov_root / sds[:, None]
        shrunk = np.linalg.inv(np.eye(len(sds)) + informed.T @ informed)
        shift = estimate.cov_root @ shrunk @ informed.T @ ((means - point) / sds)
        return point + shift, estimate.cov_root @ covariance_root(shrunk)

    def prepare(self, draws: int) -> None:
        n = len(self.structure.frame.y)
        if self.structure.process is not None and (size := _BYTES * n * draws) > _MUCH:
            warn(
                f"Each draw of a spatial probit holds {n:,} latent values, so {draws:,} draws take about "
                f"{size / 1e9:.0f} GB while sampling. If that is too much, pass fewer draws= or chains=, or use "
                "estimate()."
            )

    def complete(self, sampled: Sampled) -> None:
        from bayes_mex.results.diagnostics import convergence

        if (process := self.structure.process) is None:
            return
        sampled.posterior[LATENT] = sampled.posterior[LATENT].astype(np.float32)
        # It is that of the latent values, and a power of it is no power of the outcomes' likelihood.
        sampled.statistics = sampled.statistics.drop_vars("joint_log_likelihood")
        values = sampled.posterior[process.name].to_numpy()
        size = convergence(values.reshape(-1, 1), [0], len(values))["ess_bulk"].iloc[0]
        if size < min(400, _SLOW * values.size):
            other = " Or use SAR, whose latent outcome is less smooth." * process.exponential
            sampled.problems.append(
                f"{process.name} mixes slowly, with {size:.0f} effective draws in {values.size:,}: dependence this "
                "strong ties it to the latent values. Before you report the fit, take more draws or give it a "
                f"tighter prior.{other}"
            )

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        if (process := self.structure.process) is not None:
            value = float(np.median(draws[process.name]))
            spatial.warn_of_probed_variances(
                self.structure.law.probes.relative_error(
                    lambda x: process.apply(value, process.apply(value, x), transpose=True)
                )
            )
        return self.structure.pointwise(draws)
