# A pretrained Whisper whose decoder is constrained to a grammar. It needs no recordings.
kind: whisper
pretrained: {}
frontend: {name: fbank, sample_rate: 16000}  # Serves only to find the pauses in a stream.
decoding: {beam: 10, continuation_pause: 1.5}
