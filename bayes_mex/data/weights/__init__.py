"""Weights from any source, and their matching to a table's units."""
