"""Proven bounds on the errors of a solution: one file per bound, and what they measure."""
