# A semicontinuous HMM with a codebook for each stream.
frontend: {name: mfcc, energy: c0, delta_ms: 80}
model: {type: semicontinuous, streams: [13, 12, 1], codebook_size: [128, 128, 32], iterations: 5}
decoding: {acoustic_scale: 0.5}
