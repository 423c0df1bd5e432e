"""Where a search gets its forces."""
