"""Attractant fields."""
