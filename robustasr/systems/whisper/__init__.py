"""A pretrained Whisper whose decoder is constrained to the sentences of a grammar."""
