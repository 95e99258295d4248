"""What `voipbench pcap` says about the calls in a capture: sentences, the E-model and the page."""
