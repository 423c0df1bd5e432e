"""From two stable points to the chain of saddles between them."""
