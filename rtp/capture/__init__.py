"""Finds the RTP streams in a capture file, and measures them."""
