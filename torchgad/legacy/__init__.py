"""What earlier releases wrote, and what they called it. No other code needs to be read with it."""
