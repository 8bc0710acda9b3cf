# A hybrid: a small network, trained on speech with added noise, gives the HMMs' emission scores.
frontend: {name: fbank, num_bands: 32, low_hz: 60, frame_ms: 32, hop_ms: 20}
model: {type: neural, state_ms: 55, channels: 96, steps: 1800}
decoding:
  insertion_penalty: 8
  adapt_silence: false  # The network has learnt silence in noise, so adapting gains nothing.
