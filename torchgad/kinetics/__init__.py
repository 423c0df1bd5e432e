"""From the saddles of a pathway to committors, the weights of basins, and rate constants."""
