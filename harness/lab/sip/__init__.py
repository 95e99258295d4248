"""A small SIP user agent (RFC 3261). Only `phone.py` does I/O or reads a clock."""
