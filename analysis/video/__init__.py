"""Full-reference measurements on video."""
