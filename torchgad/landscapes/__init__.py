"""Networks of minima and saddles."""
