"""A probit's estimate by pairwise likelihood, with its checks."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from bayes_mex.checks.finding import Finding
from bayes_mex.components.probit import NOTICED, LatentStructure
from bayes_mex.errors import examples
from bayes_mex.numerics.arrays import Array, covariance_root, is_positive_definite, orthonormalize
from bayes_mex.numerics.pairwise import Pairwise, Penalty
from bayes_mex.numerics.separation import separated_rows, separating_columns
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import spatial
from bayes_mex.specifications.model import Model

SEPARATION = "separation"
_PAIRWISE = "pairwise likelihood of linked outcomes, with a sandwich that is simulated from the model"
_PLAIN = "maximum likelihood, with errors from the expected information"
_SHOWN = "The values shown are held in by the priors, and serve only to start fit()."
_FEWEST = 10  # rows with either outcome
_HARMFUL_SPREAD = 0.2  # the sd over the units of the log of the errors' scale
_HARMFUL_CORRELATION = 0.05  # between neighbours, as from an error coefficient of 0.1 with four of them


class ProbitEstimate(Estimate):
    """With a spatial term, `loglik` is the pairwise log-likelihood, and `aic` is NaN."""

    @property
    def aic(self) -> float:
        return math.nan if self.details["composite"] else super().aic

    def facts(self) -> dict[str, str]:
        if not self.details["composite"]:
            return super().facts()
        return {
            "Fit": f"pairwise log-likelihood {self.loglik:,.3f}, which is not the model's and gives no AIC or "
            "likelihood-ratio test. fit() uses the full likelihood"
        }

    def _findings(self) -> list[Finding]:
        separation = Finding(*self.details[SEPARATION])
        return [separation, *super()._findings()] if separation.passed else [separation]


def pairwise_of(structure: LatentStructure) -> Pairwise:
    frame = structure.frame
    return Pairwise(structure.law, frame.y, frame.regressors, frame.offset)


def penalty_of(structure: LatentStructure) -> Penalty:
    """Normal laws with the bulk of the priors."""
    means, sds = np.reshape([structure.parameters[term].bulk for term in structure.terms], (-1, 2)).T
    centre, sd = structure.parameters[structure.process.name].bulk if structure.process else (0.0, 1.0)
    return Penalty(means, sds, lambda value: -(((value - centre) / sd) ** 2) / 2)


def estimate_probit(model: Model, structure: LatentStructure) -> Estimate:
    pairwise, names = pairwise_of(structure), list(structure.parameters)
    separation, inference = _separation(structure, structure.frame.regressors), None
    if separation.passed:
        best = pairwise.maximum()
        if structure.lag is not None:  # the lag mixes the regressors, and the mixtures can separate too
            mixed = structure.law.mean(best.point[-1], structure.frame.regressors)
            separation = _separation(structure, mixed, " once they have passed through the lag")
        if best.converged and separation.passed:
            inference = _Inference.at(pairwise, structure, best.point)
    if inference is not None:
        root, loglik, problems = inference.root, best.value, _probing(structure, float(best.point[-1]))
        findings = [_rare_outcome(structure), *inference.findings()]
    else:
        best = pairwise.maximum(penalty_of(structure))
        root, loglik, findings = np.full((len(names),) * 2, np.nan), math.nan, []
        unidentified = spatial.no_maximum([structure.process.name] if structure.process else names)
        problems = [f"{unidentified if separation.passed else separation.message} {_SHOWN}"]
    return ProbitEstimate.of(
        model,
        dict(zip(names, best.point, strict=True)),
        root,
        loglik=loglik,
        method=_PAIRWISE if structure.process else _PLAIN,
        converged=inference is not None,
        problems=problems,
        details={
            "composite": structure.process is not None,
            SEPARATION: list(astuple(separation)),
            "findings": [list(astuple(finding)) for finding in findings],
        },
    )


def _separation(structure: LatentStructure, columns: Array, when: str = "") -> Finding:
    """The statistic is the number of outcomes that a separating plane predicts without error."""
    signs = 2 * structure.frame.y - 1
    if not (count := separated_rows(columns, signs)):
        return Finding.measured(SEPARATION, 0, False, "")
    terms = [structure.terms[at] for at in separating_columns(columns, signs)] or structure.terms
    consequence = (
        f"There is separation: the values of {examples(terms, 8)}{when} predict {structure.frame.design.outcome} "
        "without error in some or all rows. So there is no reliable estimate, and in fit() the priors decide how "
        "large these coefficients are."
    )
    remedy = "Drop or merge these terms, or give them priors that you can defend."
    return replace(Finding.measured(SEPARATION, count, True, consequence), remedy=remedy)


def _probing(structure: LatentStructure, value: float) -> list[str]:
    if (error := structure.law.probing_error(value)) <= NOTICED:
        return []
    return [
        f"In this large, tangled network the estimate rests on latent sds that are approximate, to about {error:.1%}. "
        "The posterior of fit() does not."
    ]


def _rare_outcome(structure: LatentStructure) -> Finding:
    """The statistic is the number of rows with the rarer outcome."""
    y = structure.frame.y
    count = int(min(y.sum(), len(y) - y.sum()))
    consequence = (
        f"{structure.frame.design.outcome} is {int(y.mean() < 0.5)} in only {count} of {len(y):,} rows, too few for "
        "Wald intervals, and the posterior leans on the priors."
    )
    return Finding.measured("rare_outcome", count, count < _FEWEST, consequence)


def _varying(regressors: Array) -> Array:
    """Uncorrelated columns of mean zero and sd one that span the regressors' variation."""
    columns = orthonormalize(regressors)[0]
    vectors, lengths, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return vectors[:, lengths > 1e-6] * math.sqrt(len(columns))


@dataclass(frozen=True)
class _Inference:
    """Scores of the `count` parameters, then of those that the checks add, at the data and at simulated outcomes."""

    count: int
    scales: int  # how many added parameters let the errors' scale follow the regressors
    information: Array
    observed: Array
    simulated: Array
    independent: bool

    @classmethod
    def at(cls, pairwise: Pairwise, structure: LatentStructure, point: Array) -> _Inference | None:
        """None if the information is singular."""
        indices, correlations, of_indices, of_correlations = pairwise.directions(point)
        n, scales = len(indices), -indices[:, None] * _varying(structure.frame.regressors)
        of_indices = np.hstack([of_indices, scales])
        of_correlations = np.pad(of_correlations, [(0, 0), (0, scales.shape[1])])
        if structure.lag is not None:
            of_indices = np.pad(of_indices, [(0, 0), (0, 1)])
            of_correlations = np.column_stack([of_correlations, 1 - correlations**2])
        scores = pairwise.scores(indices, correlations, of_indices, of_correlations)
        if not is_positive_definite(scores.information[: len(point), : len(point)], 1e-14):
            return None
        simulations = int(np.clip(4_000_000 // n, 500, 2000))
        return cls(
            len(point),
            scales.shape[1],
            scores.information,
            pairwise.score_of(scores, pairwise.y[:, None] > 0)[0],
            pairwise.simulated_scores(scores, point, simulations),
            structure.process is None,
        )

    @property
    def _bread(self) -> Array:
        own = self.information[: self.count, : self.count]
        sizes = np.outer(*[np.sqrt(np.diag(own))] * 2)
        return np.linalg.inv(own / sizes) / sizes

    @property
    def root(self) -> Array:
        if self.independent:
            return covariance_root(self._bread)
        moves = self.simulated[:, : self.count] @ self._bread
        return covariance_root(moves.T @ moves / len(moves))

    def _test(self, added: slice) -> tuple[Array, float] | None:
        """One step towards some added parameters, and the simulated p-value of their score."""
        own, whole = slice(self.count), self.information[added, added]
        explained = self._bread @ self.information[own, added]
        values, vectors = np.linalg.eigh(whole - self.information[added, own] @ explained)
        if not (kept := values > 1e-4 * np.trace(whole) + 1e-12).any():
            return None
        scores = np.vstack([self.observed, self.simulated])
        left = (scores[:, added] - scores[:, own] @ explained) @ vectors[:, kept]
        statistics = (left**2 / values[kept]).sum(axis=1)
        return vectors[:, kept] @ (left[0] / values[kept]), float(np.mean(statistics >= statistics[0]))

    def findings(self) -> list[Finding]:
        found, end = [], self.count + self.scales
        if test := self._test(slice(self.count, end)):
            spread = float(np.linalg.norm(test[0]))
            consequence = (
                f"The latent errors' scale changes with the regressors (its logarithm has an sd near {spread:.2g}), "
                "or the regressors do not act linearly. In a probit either biases the coefficients and the impacts."
            )
            found.append(
                Finding.tested("unequal_variances", spread, test[1], spread > _HARMFUL_SPREAD, consequence)
            )
        if test := self._test(slice(end, None)):
            excess = float(test[0][0])
            consequence = (
                f"Neighbours' latent outcomes are {'more' if excess > 0 else 'less'} alike than the lag and the "
                "regressors explain. That biases the lag and the impacts."
            )
            harmful = abs(excess) > _HARMFUL_CORRELATION
            found.append(Finding.tested("residual_dependence", excess, test[1], harmful, consequence))
        return found
