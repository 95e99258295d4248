"""What a stream's payloads are: their codec and length, their SRTP and RED, and whether they decode to sound."""
