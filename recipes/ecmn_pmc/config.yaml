trainer: {accelerator: cpu, logger: csv}
system:
  conditioning: {normalize_level: false}
  # The paper's 10 MFCC, their deltas and delta energy, with the c0 that PMC needs.
  frontend: {name: mfcc, order: 10, frame_ms: 32, hop_ms: 20, energy: c0, delta_ms: 80}
  model:
    {type: semicontinuous, streams: [11, 10, 1], codebook_size: [256, 256, 64], top_k: 8,
     state_ms: 50, iterations: 5}
noises: {car: [29, 22, 15, 8], white: [29, 22, 15, 8]}
pad: 0.25
seeds: 3
settings:
  channels: [cabin-26, cabin-34, cabin-42, cabin-66, cabin-71, cabin-76]
  amounts: [5, 10, 50, all]
  normalizations:
    no CMN: {scope: none}
    type 1: {scope: utterance, means: common}
    type 2: {scope: utterance, means: separate}
    type 3: {scope: speaker, means: common}
    type 4: {scope: speaker, means: separate}
  paper:
    no CMN: 79.2
    type 1: 88.9
    type 2: 85.2
    type 3, 5 words: 90.5
    type 3, 10 words: 90.6
    type 3, 50 words: 91.0
    type 3, all words: 91.1
    type 4, 5 words: 91.1
    type 4, 10 words: 91.8
    type 4, 50 words: 91.8
    type 4, all words: 91.9
quick:
  system.model: {iterations: 1, codebook_size: 16}
  noises: {car: [29, 8], white: [29, 8]}
  settings: {channels: [cabin-26], amounts: [10, all]}
  seeds: 1
