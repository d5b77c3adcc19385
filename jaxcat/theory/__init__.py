"""The paper's bounds and schedule, and what they say about a problem and a network."""

from jaxcat.theory.advice import inspect
from jaxcat.theory.bounds import (
    catalyst_gap,
    catalyst_steps,
    dsgd_error,
    dsgd_step_size,
    dsgd_steps,
)
from jaxcat.theory.proof import schedule

__all__ = [
    "catalyst_gap",
    "catalyst_steps",
    "dsgd_error",
    "dsgd_step_size",
    "dsgd_steps",
    "inspect",
    "schedule",
]
