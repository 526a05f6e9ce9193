"""Flows around the egg."""
