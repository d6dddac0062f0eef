"""Stochastic ADMM: the methods, what they share (`base`), and their gradient `estimators`."""
