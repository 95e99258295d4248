"""Lab control over MQTT: agents beside remote devices, and the progress and results of runs."""
