"""The default method: one loop, and the models of F that plug into it."""
