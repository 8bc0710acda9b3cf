"""A pretrained CTC network, such as wav2vec 2.0, which can spell out any word."""
