"""Profiles from captures, traces and logs."""
