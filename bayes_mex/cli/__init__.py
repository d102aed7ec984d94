"""The `bayes-mex` command."""
