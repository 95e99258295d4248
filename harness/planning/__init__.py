"""From options and plans to the list of a run's cells."""
