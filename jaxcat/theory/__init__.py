"""The paper's bounds and schedules."""
