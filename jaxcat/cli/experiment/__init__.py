"""Experiment files: TOML that describes the arguments of `jc.sweep`."""

from jaxcat.cli.experiment.arguments import read_experiment

__all__ = ["read_experiment"]
