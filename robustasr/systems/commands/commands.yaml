# HMMs on a pretrained speech embedding, fused with the Gaussians of `robust`. Both are trained on
# copies at other speeds and in simulated rooms, and the embedding's models also in noise.
base: robust
units: labels
string_speeds: []
model: {iterations: 6}
embedding: {}
