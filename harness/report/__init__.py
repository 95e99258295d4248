"""The HTML report and the JUnit file."""
