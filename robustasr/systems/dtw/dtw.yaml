# Chooses the nearest template by dynamic time warping, after cutting off the word's margins.
# The speech detector overshoots a word's ends into the noise, so one more frame is cut from each.
conditioning: {endpoint: true, endpoint_margin: -1}
frontend: {name: mfcc, hop_ms: 15, lifter: isd, delta_ms: 60}
model: {type: dtw, num_templates: 24}
