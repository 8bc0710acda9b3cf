# A semicontinuous HMM with a codebook for each stream.
frontend: {name: mfcc, energy: c0, delta_ms: 80}
# The features keep c0, which `adapt` needs to add noise to the model. Until then, `level_slack`
# widens the variance of c0, so that loudness counts for little, as in dhmm.
model: {type: semicontinuous, streams: [13, 12, 1], codebook_size: [128, 128, 32], iterations: 5, level_slack: 16}
decoding: {acoustic_scale: 0.5}
