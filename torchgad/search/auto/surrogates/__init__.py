"""The models of F that a search travels by."""
