# Gaussian HMMs that are trained on clean speech, and adapted to the noise and the channel of each
# utterance by a vector Taylor series (VTS).
string_speeds: [0.92, 1.08]
conditioning: {normalize_level: false}  # The compensator measures the speech level, apart from the noise.
frontend: {name: mfcc, num_bands: 23, low_hz: 60, frame_ms: 25, energy: c0, delta_ms: 40, delta_delta_ms: 40}
model: {type: gaussian, num_mixtures: 12, variance_prior: 30, iterations: 12}
compensation: {method: vts}
decoding: {acoustic_scale: 0.2}
