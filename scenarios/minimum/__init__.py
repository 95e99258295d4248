"""The minimum performance of a jitter buffer (TS 26.114 8.2.3)."""
