"""Mean forces that have been paid for, and the Gaussian process that sees them all."""
