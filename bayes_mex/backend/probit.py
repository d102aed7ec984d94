"""A probit's graphs: the plain one, and the same posterior in coordinates that are close to standard normal.

Given the latent values, the spatial parameter is known far better than the outcomes allow, so a sampler that holds
them still can hardly move it. Here they follow it: see `ops.probit`. The approximate conditional laws only choose
the coordinates. The density is the exact one, however poor they are.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_mex.backend import laws
from bayes_mex.backend.builder import Builder, log_volume
from bayes_mex.backend.direct import Direct
from bayes_mex.backend.ops.filter import GraphProcess
from bayes_mex.backend.ops.probit import Latent
from bayes_mex.backend.symbolic import AS_INPUTS, AS_LITERALS, constant
from bayes_mex.components.draws import Draws
from bayes_mex.components.probit import LATENT, LatentStructure
from bayes_mex.components.process import Process
from bayes_mex.components.start import Start
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.numerics.arrays import Array, covariance_root, orthonormalize
from bayes_mex.numerics.axes import Axis, tabulate_on
from bayes_mex.numerics.sequential import earlier_neighbours, regressions

_PARENTS = {
    False: 10,
    True: 20,
}  # of each unit, by whether the filter is an exponential, whose fields are smoother
_WIDTH = 5.0  # standard errors on each side over which the coordinates follow the spatial parameter
_REACH = 5.0  # and at most so far on its link's scale


class _Signed(Transform):
    """NUTS samples v, and a latent value is its sign times softplus(v)."""

    name = "signed"
    ndim_supp = 1

    def __init__(self, signs: Array) -> None:
        self.signs = signs

    def forward(self, value: Any, *inputs: Any) -> Any:
        size = value * self.signs
        return size + pt.log(-pt.expm1(-size))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.softplus(value) * self.signs

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.softplus(-value).sum(axis=-1)


class LatentDirect(Direct):
    """`centre` and `root` are roughly the posterior's mean and a root of its covariance, over all the parameters."""

    structure: LatentStructure

    def __init__(self, structure: LatentStructure, centre: Array, root: Array, start: Start) -> None:
        names, errors = list(structure.parameters), np.linalg.norm(root, axis=1)
        held = {name: start.values[name] for name, p in structure.parameters.items() if start.holds(p)}
        values = dict(zip(names, centre, strict=True)) | held
        super().__init__(structure, Start(values, dict(zip(names, errors, strict=True)), start.fixed))
        self._centre, self._root, self._held, self._moved = centre, root, held, False
        self._signs = 2 * structure.frame.y - 1

    # The density.

    def _predictor(self, beta: Any, xp: Algebra) -> Any:
        frame = self.structure.frame
        offset = xp.asarray(np.zeros(len(frame.y)) if frame.offset is None else frame.offset)
        return offset + pt.dot(xp.asarray(frame.regressors), beta) if self.structure.terms else offset

    def _log_density(self, signs: Any, latent: Any, beta: Any, value: Any, xp: Algebra) -> Any:
        """Of the latent values, which have the outcomes' signs; or, without a filter, of the outcomes."""
        structure, predictor = self.structure, self._predictor(beta, xp)
        if structure.process is None:
            return pm.logcdf(pm.Normal.dist(), xp.asarray(signs) * predictor).sum()
        process = GraphProcess(structure.process, value, xp)
        errors = process.apply(latent) - predictor if structure.lag else process.apply(latent - predictor)
        level = xp.asarray(len(self._signs) * math.log(2 * math.pi) / 2)
        return process.logdet - 0.5 * pt.sum(errors * errors) - level

    # The plain model.

    def plain(self) -> Any:
        """The density of `latent` is flat, because that of `y` is the joint one of both."""
        structure, observed = self.structure, self.structure.frame.observed
        parameters, y = structure.parameters, observed.to_numpy()
        with pm.Model(coords={"observation": observed.index}) as model:
            values: dict[str, Any] = {}
            if structure.terms:
                model.add_coord("term", structure.terms)
                values["beta"] = laws.coefficients(
                    "beta", "term", [parameters[term] for term in structure.terms]
                )
            name = structure.process.name if structure.process else ""
            if name:
                held = self._held.get(name)
                values[name] = (
                    laws.scalar(name, parameters[name]) if held is None else pm.Data(name, np.array(held))
                )
            names = list(values)

            def draw(rng: np.random.Generator, *inputs: Array) -> Array:
                return self._fresh(dict(zip(names, inputs, strict=False)), rng)

            def log_density(outcomes: Any, *inputs: Any) -> Any:
                given, signs = dict(zip(values, inputs, strict=True)), 2 * outcomes - 1
                latent = signs * pt.abs(given[LATENT]) if name else None
                return self._log_density(signs, latent, given.get("beta"), given.get(name), AS_LITERALS)

            if name:
                values[LATENT] = laws.law(
                    LATENT,
                    list(values.values()),
                    len(y),
                    lambda latent, *_: 0.0 * latent.sum(),
                    draw,
                    lambda *_: pt.constant(self._signs),
                    dims="observation",
                    default_transform=_Signed(self._signs),
                )
            inputs = list(values.values())
            laws.law(
                "y",
                inputs,
                len(y),
                log_density,
                lambda *given: draw(*given) > 0,
                lambda *_: pt.constant(y),
                observed=y,
                dims="observation",
            )
            pm.Deterministic("likelihood", log_density(y, *inputs))
        return model

    def _fresh(self, values: Mapping[str, Array], rng: np.random.Generator) -> Array:
        scalars = dict(zip(self.structure.terms, values.get("beta", ()), strict=True))
        scalars |= {name: float(value) for name, value in values.items() if name != "beta"}
        return self.structure.latent(Draws(pd.DataFrame([scalars])), self.structure.frame, rng)[:, 0]

    # What `fit` samples.

    def build(self, builder: Builder) -> Any:
        process = self.structure.process
        if process is None:
            beta = self._coefficients(builder, constant(self._centre), self._root)
            return pm.Potential("likelihood", self._log_density(self._signs, None, beta, None, AS_INPUTS))
        builder.laplace = False  # the joint mode with the latent values is no guide
        value, axis = builder[process.name], self._axis(process)
        place = (process.link(value, AS_INPUTS) - constant(axis.centre)) / constant(axis.half)
        # A lower-triangular root with the spatial parameter first gives the coefficients' law given it.
        lower = np.linalg.qr(np.roll(self._root, 1, axis=0).T).R.T
        moved = value - constant(self._centre[-1])
        centre = constant(self._centre[:-1]) + constant(lower[1:, 0] / lower[0, 0]) * moved
        beta = self._coefficients(builder, centre, lower[1:, 1:])
        latent = self._latent(builder, process, axis, place, beta)
        return pm.Potential("likelihood", self._log_density(self._signs, latent, beta, value, AS_INPUTS))

    def _coefficients(self, builder: Builder, centre: Any, root: Array) -> Any:
        if not builder.terms:
            return constant(np.zeros(0))
        builder.normal_coefficients(own := builder.own_variables(), centre, root)
        builder.omitted += log_volume(root, own)
        return builder.model["beta"]

    def _axis(self, process: Process) -> Axis:
        value, error = self.start.of(process.name, self.structure.parameters[process.name])
        if self.start.fixed:
            return Axis.at(process.link, value)
        wide = Axis.around(process.link, value, error, _WIDTH)
        reach = max(_REACH, abs(wide.centre) + 0.5)
        return Axis.between(process.link, wide.low, wide.high, -reach, reach)

    def _latent(self, builder: Builder, process: Process, axis: Axis, place: Any, beta: Any) -> Any:
        """Define the latent values, and add the Jacobian of their coordinates."""
        frame, law, signs, n = self.structure.frame, self.structure.law, self._signs, len(self._signs)
        columns, basis = (math.sqrt(n) * part for part in orthonormalize(frame.regressors))
        columns = np.column_stack([columns, np.zeros(n) if frame.offset is None else frame.offset])
        to_columns = np.linalg.inv(basis)
        # The least expected outcomes go first (Genz 1992), so that later ones say little about earlier values.
        anchor = float(process.link.inverse(axis.centre))
        means = law.mean(anchor, columns @ np.r_[to_columns @ self._centre[:-1], 1.0])
        order = np.argsort(signs * means / law.sds(anchor), kind="stable")
        parents = earlier_neighbours(process.matrix, order, _PARENTS[process.exponential])

        def signed(point: Array) -> Array:
            rows = regressions(law, float(point[0]), parents, columns)
            rows[:, :-1] *= signs[:, None]
            return rows[order].ravel()

        table = tabulate_on([axis], signed, 0.05, most_nodes=17)
        rows = table.coefficients.reshape(len(table.coefficients), n, -1).copy()
        rows[..., parents.shape[1] : -2] = rows[..., parents.shape[1] : -2] @ to_columns
        latent, log_jacobian = Latent.of(
            standard=builder.coordinates("latent_standard", n),
            beta=beta,
            place=place,
            table=constant(rows.reshape(len(rows), -1)),
            order=constant(order, np.uint32),
            parents=constant(parents[order], np.uint32),
            signs=constant(signs[order]),
        )[:2]
        pm.Potential("latent_jacobian", log_jacobian)
        builder.model.add_coord("observation", frame.labels)
        return pm.Deterministic(LATENT, latent, dims="observation")

    def check(self, draws: Draws) -> tuple[float, Self | None]:
        """Start once more, from the draws, if many lay where the coordinates no longer follow."""
        process = self.structure.process
        if process is None or self.start.fixed or self._moved:
            return 0.0, None
        axis, values = self._axis(process), draws.matrix(self.structure.parameters)
        outside = np.abs(process.link(values[:, -1]) - axis.centre) > axis.half
        if outside.mean() < 0.1 or len(np.unique(values[:, -1])) < 10 * values.shape[1]:
            return 0.0, None
        root = covariance_root(np.atleast_2d(np.cov(values.T)))
        better = type(self)(self.structure, values.mean(axis=0), root, self.start)
        better._moved = True
        return 0.0, better
