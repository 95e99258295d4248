"""The tests of TR 26.954, at a phone's headset interface."""
