# E-CMN subtracts two cepstral means for each speaker: one from speech, and one from non-speech.
# `adapt --speech` estimates both for a new speaker.
conditioning: {normalize_level: false}
frontend: {name: mfcc, num_bands: 23, low_hz: 60, energy: c0, delta_ms: 40, delta_delta_ms: 40}
normalization: {scope: speaker, means: separate}
decoding: {acoustic_scale: 0.2}
