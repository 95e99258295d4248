"""The sentences that a run plays: the built-in ones, or the user's."""
