"""Make small matrix-exponential effects take the path of large ones."""

from bayes_mex.components import process


def probe_above(monkeypatch, size):
    monkeypatch.setattr(process, "DENSE_EFFECTS", size)
    monkeypatch.setattr(process, "DENSE_TANGLED_EFFECTS", size)
