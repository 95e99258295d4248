"""Profiles from what was measured on real networks."""
