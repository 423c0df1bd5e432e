"""The entry points, where a search meets its files, its observers and the other ranks."""
