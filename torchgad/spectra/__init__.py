"""The eigenmodes of DF: of a small matrix, or on a subspace from products alone."""
