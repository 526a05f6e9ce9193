"""Presets and datasets, each value with its source."""
