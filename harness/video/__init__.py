"""Video files, and the streaming server and player."""
