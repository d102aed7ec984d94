"""Formulas, and the checked design matrix that one gives."""
