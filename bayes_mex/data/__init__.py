"""Tables, formulas, weights, matching by id, panels and the bundled data sets."""
