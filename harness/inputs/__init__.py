"""Reads users' files: audio, video, captures, traces and questionnaires."""
