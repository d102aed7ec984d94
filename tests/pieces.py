"""Make small data take the paths of large ones: rows in pieces, shared among threads."""

from bayes_mex.data.formula import coding
from bayes_mex.numerics import sparse_products, tall


def cut_small(monkeypatch):
    monkeypatch.setattr(tall, "PIECE_CELLS", 50)
    monkeypatch.setattr(tall, "SHARED_CELLS", 500)
    monkeypatch.setattr(sparse_products, "BAND_PRODUCTS", 180)
    monkeypatch.setattr(coding, "ROWS_AT_ONCE", 70)
