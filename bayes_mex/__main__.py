"""`python -m bayes_mex` is the `bayes-mex` command."""

from bayes_mex.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
