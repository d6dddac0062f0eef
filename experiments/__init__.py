"""The papers' studies, the benchmarks and the demo. Run `python -m experiments --help`."""
