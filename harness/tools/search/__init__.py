"""Searches for the network that hurts a device most, and for the most that it bears."""
