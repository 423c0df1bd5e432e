"""Traces blocks of micro-steps, and compiles each into one kernel."""
