"""Derivatives of paths and of probabilities."""
