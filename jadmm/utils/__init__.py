"""Plumbing shared by every layer: pytrees, input checks and control flow."""
