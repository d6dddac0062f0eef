"""Stochastic ADMM: one step (`step`), its gradient `estimators`, and the methods made of them."""
