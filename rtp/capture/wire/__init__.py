"""From captured frames to the packets in them: links, tunnels, TCP and TURN."""
