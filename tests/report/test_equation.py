"""The typeset equation, read back as text, against the plain one and against the documented models."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

import bayes_mex as bm
from bayes_mex.results.equation import equation_of
from tests.plain.models import CROSS, ERROR, LAG, MODELS, OVER_TIME, PANEL, N, W

MUTUAL = bm.Weights(W + W.T, ids=np.arange(N))
EVERY = MODELS | {
    "probit": lambda: bm.MESS("yes ~ x + offset(size)", CROSS, error=LAG, id="unit", family="probit"),
    "slopes": lambda: bm.Multilevel(
        "events ~ x",
        PANEL,
        levels=[bm.Level("unit", MUTUAL, "bym2", slopes=["x"])],
        family="negative_binomial",
    ),
    "binomial": lambda: bm.Multilevel("yes ~ x", PANEL, levels="unit", family="binomial", trials=3),
    "fixed power": lambda: bm.TransformedPanel(
        "level ~ x", PANEL, transform="dualpower", power=0.5, effects="unit", **OVER_TIME
    ),
    "dynamic, durbin": lambda: bm.DynamicPanel(
        "y ~ x + size",
        PANEL,
        lag=LAG,
        space_time=LAG,
        contextual=["x"],
        contextual_weights=ERROR,
        **OVER_TIME,
    ),
}
EXPECTED = {
    "mess": ["exp(α_lag W_lag) y=X β+u", "exp(α_error W_error) u=ε", "ε∼N(0,σ^2 I)"],
    "student": ["exp(α_lag W) y=X β+ε", "ε_i∼σ t_ν, independently"],
    "probit": ["y_i=1[z_i>0]", "z=X β+o+u", "exp(α_error W) u=ε", "ε∼N(0,I)"],
    "network, fixed": [
        "exp(α_lag W_lag) y=X β+W_lag X γ+Z_group μ+u",
        "exp(α_error W_error) u=ε",
        "ε∼N(0,σ^2 I)",
    ],
    "static, random": [
        "exp(α_lag W) y_t=X_t β+W X_t^∗ γ+b_unit+δ_t+ε_t",
        "ε_t∼N(0,σ^2 I)",
        "b_unit∼N(0,σ_unit^2 I)",
    ],
    "dynamic, two networks": [
        "(I−ρ_lag W_lag) y_t=(π I+ρ_space_time W_space_time) y_t−1+X_t β+μ+δ_t+u_t",
        "(I−ρ_error W_lag) u_t=ε_t",
        "ε_t∼N(0,σ^2 I)",
    ],
    "dynamic, durbin": [
        "exp(α_lag W_lag) y_t=(τ I+exp(α_space_time W_lag)) y_t−1+X_t β+W_contextual X_t^∗ γ+μ+ε_t",
        "ε_t∼N(0,σ^2 I)",
    ],
    "transformed, two families": [
        "h(y;λ)=X β+β_x g(x;λ_x)+Z_unit b_unit+Z_time b_time+ε",
        "ε∼N(0,σ^2 I)",
        "b_unit∼N(0,σ_unit^2 I)",
        "b_time∼N(0,σ_time^2 I)",
        "h(v;p)={v^p−1}/{p}, or log v at p=0",
        "g(v;p)={(1+v)^p−1}/{p} if v≥0",
        "g(v;p)=−{(1−v)^2−p−1}/{2−p} if v<0",
    ],
    "fixed power": [
        "h(y;0.5)=X β+Z_unit b_unit+ε",
        "ε∼N(0,σ^2 I)",
        "b_unit∼N(0,σ_unit^2 I)",
        "h(v;p)={v^p−v^−p}/{2p}, or log v at p=0",
    ],
    "poisson": ["y_i∼Poisson(exp(η_i))", "η=X β+o+Z_unit b_unit", "(I−ρ_unit W) b_unit∼N(0,σ_unit^2 I)"],
    "binomial": ["y_i∼Binomial(n_i,logit^−1(η_i))", "η=X β+Z_unit b_unit", "b_unit∼N(0,σ_unit^2 I)"],
    "ordinal": ["logit P(y_i>c)=η_i−κ_c", "η=X β+Z_unit b_unit", "b_unit∼N(0,σ_unit^2 I)"],
    "slopes": [
        "y_i∼NegBin(exp(η_i),θ)",
        "η=X β+Z_unit b_unit+diag(x) Z_unit b_unit_x",
        "b_unit∼N(0,σ_unit^2 [(1−φ_unit) I+φ_unit V_unit])",
        "b_unit_x∼N(0,σ_unit_x^2 [(1−φ_unit) I+φ_unit V_unit])",
    ],
}
LAYOUTS = {"msub": "{}_{}", "msup": "{}^{}", "msubsup": "{}_{}^{}", "mfrac": "{{{}}}/{{{}}}"}


def read(markup):
    def text(node):
        parts = [text(child) for child in node]
        if node.tag in LAYOUTS:
            assert len(parts) == LAYOUTS[node.tag].count("{}")
            return LAYOUTS[node.tag].format(*parts)
        return " " if node.tag == "mspace" else (node.text or "") + "".join(parts)

    return text(ElementTree.fromstring(f"<math>{markup}</math>")).replace("\xa0", " ")


def lines_of(model):
    return [read("".join(line)) for line in equation_of(model.structure).lines]


@pytest.mark.parametrize("name", EXPECTED)
def test_the_lines_are_those_of_the_documented_model(name):
    assert lines_of(EVERY[name]()) == EXPECTED[name]


@pytest.mark.parametrize("name", EVERY)
def test_it_has_the_filters_of_the_plain_equation_and_explains_every_parameter(name):
    model = EVERY[name]()
    symbols = {read(symbol): text for symbol, text in equation_of(model.structure).symbols.items()}
    typeset = " ".join(lines_of(model))
    for symbol in sorted((s for s in symbols if s[0] in "αρ"), key=len, reverse=True):
        typeset = typeset.replace(symbol, symbols[symbol])

    def filters(text):
        return sorted(re.findall(r"(exp\(|I−|I\+)((?:alpha|rho)_\w+?) ?[WM]", text.replace(" ", "")))

    structure = model.structure
    processes = [structure.lag, structure.error, structure.carry and structure.carry.process]
    processes += [level.process for level in structure.random]
    assert filters(typeset) == filters(model.equation)
    assert len(filters(typeset)) == sum(process is not None for process in processes)
    explained = set(re.findall(r"\w+", " ".join(symbols.values())))
    explained |= {"tau"} if "persistence" in explained else set()  # a fit reports both
    assert set(structure.parameters) - set(structure.frame.terms.periods) <= explained


def test_names_stay_text():
    name = "<b>&region"
    model = bm.Multilevel("y ~ x", PANEL.rename(columns={"unit": name}), levels=name)
    assert lines_of(model)[0] == f"y=X β+Z_{name} b_{name}+ε"
