"""Differences of free energy, their gradients, and rates."""
