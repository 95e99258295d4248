"""One call between two ends, in virtual or in real time."""
