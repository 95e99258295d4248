"""What a run writes for people and other programs: pages, tables and the JUnit file."""
