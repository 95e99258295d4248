"""Holds one run against another."""
