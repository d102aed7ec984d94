"""The PyMC model whose effects NUTS samples, for outcomes that do not let them be integrated out.

The sampler's coordinates are standard normal under the estimate's working Gaussian model: the coefficients,
cutpoints and coarser levels jointly, and each finest region given those. A level that the data pin down is
centred; the others are sampled as innovations over their standard deviation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayes_mex.backend.ops.filter import Network
from bayes_mex.backend.ops.kernel import constant
from bayes_mex.backend.ops.multilevel import Observed
from bayes_mex.components.families import Ordinal
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.multilevel.collapsed import integers, seed_hyperparameters
from bayes_mex.specifications.multilevel.effects import split
from bayes_mex.specifications.multilevel.marginal import Smoother

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder
    from bayes_mex.results.estimate import Estimate
    from bayes_mex.specifications.multilevel.model import Multilevel


@dataclass(frozen=True)
class Block:
    """Some quantities under the working model: centre + slopes @ (joint coordinates) + spread × (their own)."""

    centre: Array
    slopes: Array
    spread: Array | None = None
    reliability: Array | None = (
        None  # for a centred level, the share of each unit's variance that the data remove
    )

    def at(self, joint: Any) -> Any:
        return constant(self.centre) + pt.dot(constant(self.slopes), joint)


def _blocks(model: Multilevel, builder: Builder, own: list[int]) -> list[Block]:
    """The coefficients with the cutpoints, then each level. `own` coefficients load on the first coordinates."""
    marginal, hyper, sigma = (
        model._solution.marginal,
        model._hyper(builder.values),
        builder.values.get("sigma", 1.0),
    )
    q, counts, smoother = marginal.q, marginal.counts[:, None], Smoother(marginal, hyper)
    matrix = marginal.system(hyper)[0]
    priors = [builder.parameters[name].prior.frozen() for name in [*model.terms, *model._cut_names]]
    means, widths = np.reshape([(p.median(), p.ppf(0.84) - p.median()) for p in priors], (-1, 2)).T
    rows = np.column_stack([marginal.basis, means - marginal.start]) * (sigma / widths[:, None])
    matrix[q:, q:] += rows.T @ rows
    mode = np.linalg.solve(matrix[:-1, :-1], matrix[:-1, -1])
    root = sigma * np.linalg.inv(np.linalg.cholesky(matrix[:-1, :-1])).T
    if own:
        root = root @ np.linalg.qr((marginal.basis @ root[q:])[own].T, mode="complete")[0]
    both = np.column_stack([mode, root])
    beta = marginal.basis @ both[q:]
    beta[:, 0] += marginal.start
    residuals = -marginal.means[:, :-1] @ beta - smoother.loadings @ both[:q]
    residuals[:, 0] += marginal.means[:, -1]
    fine, variances = smoother.factor.smooth(counts * residuals), smoother.factor.variances()
    blocks, strength = [Block(beta[:, 0], beta[:, 1:])], hyper.ratios[0] ** 2 * marginal.counts
    reliabilities = [strength / (1 + strength), *split(model._tiers[1:], 1 - smoother.shocks.diagonal())]
    effects = [fine, *split(model._tiers[1:], smoother.root @ both[:q])]
    for tier, value, effect, reliability in zip(
        model._tiers, hyper.values, effects, reliabilities, strict=True
    ):
        centred, finest = reliability.mean() > 0.5, tier is model._tiers[0]
        effect = effect if centred else tier.apply(float(value), effect)
        spread = sigma * np.sqrt(variances if centred else hyper.ratios[0] ** 2 / (1 + strength))
        blocks.append(
            Block(effect[:, 0], effect[:, 1:], spread if finest else None, reliability if centred else None)
        )
    return blocks


def _cutpoints(model: Multilevel, builder: Builder, block: Block, joint: Any) -> Any:
    """The first cutpoint and the logarithms of the gaps are linear in the coordinates, so order is kept."""
    names, gaps = model._cut_names, np.diff(block.centre)
    gaps = np.where(gaps > 0, gaps, 0.1)
    slopes = np.vstack([block.slopes[:1], np.diff(block.slopes, axis=0) / gaps[:, None]])
    free = Block(np.r_[block.centre[0], np.log(gaps)], slopes).at(joint)
    later = constant(np.arange(len(names)) > 0)
    cuts = pt.dot(constant(np.tri(len(names))), later * pt.exp(later * free) + (1 - later) * free)
    means, precisions = np.zeros((2, len(names)))
    for at, name in enumerate(names):
        prior = builder.parameters[name].prior
        if prior.family == "Normal":
            means[at], precisions[at] = prior.values[0], 1 / prior.values[1]
        else:
            pm.Potential(
                f"{name}_prior", pm.logp(getattr(pm, prior.family).dist(**prior.arguments), cuts[at])
            )
    standard = (cuts - constant(means)) * constant(precisions)
    pm.Potential("cutpoints_prior", later * free - 0.5 * standard * standard)
    builder.model.add_coord("cutpoint", names)
    return pm.Deterministic("cutpoints", cuts, dims="cutpoint")


def build(model: Multilevel, builder: Builder, estimate: Estimate) -> None:
    seed_hyperparameters(model, builder, estimate)
    builder.laplace = False
    terms, tiers, family, k = model.terms, model._tiers, model._family, len(model.terms)
    held = [
        at for at, term in enumerate(terms) if builder.fix_hyper and builder.parameters[term].role == "hyper"
    ]
    own = held + [
        at for at, t in enumerate(terms) if builder.parameters[t].prior.family != "Normal" and at not in held
    ]
    first, *blocks = _blocks(model, builder, own)

    parts = []
    if own:
        builder.hidden.update(f"beta_{at}" for at in own)
        given = [
            constant(builder.values[terms[at]]) if at in held else builder.parameter(terms[at], f"beta_{at}")
            for at in own
        ]
        inverse = np.linalg.inv(first.slopes[own, : len(own)])
        parts.append(pt.dot(constant(inverse), pt.stack(given) - constant(first.centre[own])))
    if (rest := first.slopes.shape[1] - len(own)) > 0:
        parts.append(builder.coordinates("joint_standard", rest))
    joint = pt.concatenate(parts) if parts else constant(np.zeros(0))
    beta = builder.coefficients(terms, own, Block(first.centre[:k], first.slopes[:k]).at(joint))
    extra = builder.parameter("sigma")[None] if family is None else constant(np.zeros(0))
    if isinstance(family, Ordinal):
        extra = _cutpoints(model, builder, Block(first.centre[k:], first.slopes[k:]), joint)

    effects = []
    for tier, block in zip(tiers, blocks, strict=True):
        value = builder.parameter(tier.spatial_name) if tier.filter else None
        scale, anchor = builder.parameter(tier.scale_name), builder.values[tier.scale_name]
        builder.model.add_coord(tier.dimension, tier.ids)
        if anchor == 0:  # a variance that is fixed at zero
            effects.append(
                pm.Deterministic(f"effect_{tier.column}", constant(np.zeros(tier.size)), dims=tier.dimension)
            )
            continue
        x = Block(block.centre / anchor, block.slopes / anchor).at(joint)
        if block.spread is not None:
            x = x + constant(block.spread / anchor) * builder.coordinates("finest_standard", tier.size)
        centred, logp = block.reliability is not None, 0.0
        if centred:
            # Each unit follows σ as far as the data leave it free to (Papaspiliopoulos, Roberts and Sköld 2007).
            logp = -constant(block.reliability) * pt.log(scale / constant(anchor))
            x = x * pt.exp(logp)
        shocks = effect = x
        if tier.filter is not None:
            network, exponential = (
                Network.of(tier.filter, pytensor.shared, centred),
                math.isinf(tier.filter.bound),
            )
            filtered = network.filter(exponential, value, x, inverse=not centred)
            shocks, effect = (filtered, x) if centred else (x, filtered)
            if centred and not exponential:
                pm.Potential(f"effect_{tier.column}_volume", network.logdet(value))
        pm.Potential(f"effect_{tier.column}_prior", logp - 0.5 * shocks * shocks)
        effects.append(pm.Deterministic(f"effect_{tier.column}", scale * effect, dims=tier.dimension))

    starts = np.cumsum([0, *(tier.size for tier in tiers[:-1])])
    logp = Observed()(
        integers(0 if family is None else family.code),
        constant(family.codes if isinstance(family, Ordinal) else model._design.y),
        constant(model._regressors),
        constant(model._offsets),
        integers(model._region),
        integers(np.column_stack([tier.of_region for tier in tiers]) + starts),
        beta,
        pt.concatenate(effects),
        extra,
    )[0]
    pm.Potential("likelihood", logp)
