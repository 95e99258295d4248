"""What a user writes to describe a run: its options and the bench file."""
