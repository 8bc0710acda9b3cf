# A pretrained CTC network, which can spell out any word. It aligns any text, with no training.
kind: ctc
pretrained: {checkpoint: facebook/wav2vec2-base-960h}
frontend: {name: fbank, sample_rate: 16000}  # Serves only to find the pauses in a stream.
decoding: {beam: 40, insertion_penalty: 0, language_weight: 1.5}
