# Context-dependent phone models with a language model, compensated as `robust` is.
base: robust
units: words
phones: {}
conditioning:
  dither: true  # Fills the highest bands, which audio sampled at 8 kHz leaves empty.
  masking_db: 40  # Masks the faintest sounds, in which microphones and codecs differ most.
frontend: {sample_rate: 16000, num_bands: 26}
model: {num_mixtures: 16, iterations: 4}
compensation: {coarse: true}
decoding: {insertion_penalty: 0}
