"""Tuning, comparisons, tables, figures and reports."""
