"""Calls that someone plays and records elsewhere: `writing` gives them out, and `intake` takes the recordings in."""
