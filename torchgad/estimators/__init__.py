"""Samples to F, products with DF, and errors."""
