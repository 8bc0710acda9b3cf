# Gaussian HMMs on the features of a pretrained wav2vec 2.0. The features are reduced to 24
# components, because diagonal Gaussians need few and uncorrelated dimensions.
base: mfcc
frontend: {name: wav2vec2, num_components: 24, delta_ms: 80}
