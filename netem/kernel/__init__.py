"""The stages that work through the Linux kernel: the gateway and netem."""
