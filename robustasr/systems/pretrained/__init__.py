"""What `whisper` and `ctc` share: a fixed checkpoint, and words that need no recordings."""
