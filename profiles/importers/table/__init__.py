"""Delay logs as tables: one row per probe, with its sending time and its delay."""
