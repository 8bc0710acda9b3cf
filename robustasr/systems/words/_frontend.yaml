# The system that is used when the name of a front-end, such as `mfcc`, is given as a system.
frontend: {energy: log, delta_ms: 60, delta_delta_ms: 40}
model: {type: gaussian, num_mixtures: 8, state_ms: 40, variance_prior: 10, iterations: 10}
decoding: {acoustic_scale: 0.5}
