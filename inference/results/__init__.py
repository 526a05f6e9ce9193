"""Estimates, checks and curves, and their files."""
