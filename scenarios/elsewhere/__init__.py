"""A recording that was made elsewhere: where its call lies in it, whether it is that call's, and what it can show."""
