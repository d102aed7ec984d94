"""What `estimate` and `fit` return, and what is computed from one or several results."""
