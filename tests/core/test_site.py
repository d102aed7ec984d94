"""The checks that fail `make docs`. They need no Sphinx."""

import dataclasses
import types

import pytest

import bayes_mex as bm
from bayes_mex.specifications.dynamic_panel.posterior import DynamicPosterior
from bayes_mex.studies import run_study
from docs.site import interface, links


def test_every_public_name_has_a_docstring():
    assert interface.undocumented(interface.released()) == []


@pytest.mark.parametrize(
    ("thing", "name"),
    [
        (bm.read_table, "read_table"),
        (bm.datasets.weights, "weights"),
        (run_study, "run_study"),
        (bm.Network, "Network"),
        (bm.MESS.fit, "Model.fit"),
        (bm.Weights.islands, "Weights.islands"),
        (DynamicPosterior.forecast, "DynamicPosterior.forecast"),
    ],
)
def test_a_lost_docstring_is_found(thing, name, monkeypatch):
    monkeypatch.setattr(thing, "__doc__", None)
    assert name in interface.undocumented(interface.released())


def test_neither_a_generated_docstring_nor_another_packages_counts():
    bare = dataclasses.make_dataclass("Bare", ["value"])
    members = {"__module__": "bayes_mex.made", "__doc__": "A list.", "sort": lambda self: None}
    module = types.SimpleNamespace(__all__=["bare", "ours"], bare=bare, ours=type("Ours", (list,), members))
    assert interface.undocumented(interface.released([module])) == ["Bare", "Ours.sort"]


def test_plumbing_is_left_out():
    assert {"fit", "estimate", "priors"} <= set(interface.members(bm.MESS))
    assert not {"pointwise", "remedies", "structure", "engine"} & set(interface.members(bm.MESS))


@pytest.mark.parametrize(
    ("markup", "fault"),
    [
        ('<a href="../other.html#here"></a><a href="https://example.org"></a><img src="data:,">', None),
        ('<a href="other.html">', "not in the site"),
        ('<img src="lost.png">', "not in the site"),
        ('<a href="../other.html#there">', "no such anchor"),
        ('<a href="#here">', "no such anchor"),
        ('<script src="https://example.org/a.js"></script>', "another host"),
        ('<link rel="stylesheet" href="//example.org/a.css">', "another host"),
    ],
)
def test_faults_of_the_built_pages(markup, fault, tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "page.html").write_text(markup)
    (tmp_path / "other.html").write_text('<h1 id="here">Other</h1>')
    assert [fault in found for found in links.faults(tmp_path)] == [True] * bool(fault)


def test_a_style_sheet_may_not_load_a_font_from_another_host(tmp_path):
    (tmp_path / "style.css").write_text('a { src: url("https://example.org/font.woff") }')
    assert list(links.faults(tmp_path)) == ["style.css loads from example.org"]
