"""What plays to a device and records it, on the host's clock."""
