"""The tests of the point at which a search has come to rest."""
