trainer: {accelerator: cpu, logger: csv}
system:
  frontend: {name: lpcc, order: 12, lifter: slope, frame_ms: 30, hop_ms: 15}
  model: {type: discrete, num_states: 10, silence_states: 0, codebook_size: 64, iterations: 5}
  decoding: {viterbi: true}
noises: {white: [20, 10, 0], car: [2]}
pad: 0
seeds: 3
settings:
  models:
    DHMM: {}
    DHMM-Parzen: {parzen: 0.5}
    SCHMM: {type: semicontinuous, top_k: 5}
    MLHMM: {type: multilabel, top_k: 5, iterations: 3}
    MLHMM by likelihood: {type: multilabel, top_k: 5, update: likelihood}
  streams: {energy: log, delta_ms: 90, delta_delta_ms: 120}
  paper:
    column: "paper: clean, 20, 10, 0 dB"
    DHMM: 99.8, 98.9, 89.5, 54.2
    DHMM-Parzen: 99.3, 98.6, 96.0, 69.8
    SCHMM: 99.8, 98.9, 96.4, 72.8
    MLHMM: 99.7, 98.8, 96.5, 74.1
quick:
  system.model: {iterations: 1, codebook_size: 8}
  noises: {white: [10]}
  seeds: 2
