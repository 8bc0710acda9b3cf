# The pretrained speech embedding beside `robust`, trained on noisy and reverberant copies.
base: robust
units: labels
string_speeds: []
model: {iterations: 6}
embedding: {}
decoding: {threshold: 0.5, string_threshold: 0.1}  # Confidences in strings are not calibrated.
