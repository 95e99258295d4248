"""Replays a trace of a real network so that its events meet speech."""
