"""ADMM solvers for structured problems, in JAX."""
