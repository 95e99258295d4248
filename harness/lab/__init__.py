"""The equipment around a device: sound cards, SIP, WebRTC, MQTT and child processes."""
