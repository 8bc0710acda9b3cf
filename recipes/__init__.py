"""Experiments, each run as `python -m recipes.NAME`."""
