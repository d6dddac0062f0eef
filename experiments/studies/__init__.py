"""One module a study. Each has `PARTS`, the names that `--only` takes, and `run(context)`."""
