"""Plays a captured stream through a device, and finds what it made of it."""
