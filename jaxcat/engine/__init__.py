"""Runs and sweeps. The engine knows no method by name."""
