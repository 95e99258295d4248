"""The built-in full-reference quality score."""
