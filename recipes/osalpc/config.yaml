trainer: {accelerator: cpu, logger: csv}
system:
  frontend: {frame_ms: 30, hop_ms: 15, preemphasis: 0.95}
  model: {type: discrete, num_states: 10, silence_states: 0, codebook_size: 64, iterations: 5}
  decoding: {viterbi: true}
noises: {car: [12, 2, -10], pink: [12, 2], white: [10, 0]}
pad: 0
seeds: 3
settings:
  orders: [8, 12, 16]
  lifters: [bandpass, slope, isd]
  # The paper's best order and lifter for each front-end, and its dynamic features.
  best:
    LPC: {name: lpcc, order: 16, lifter: isd}
    OSALPC: {name: osalpc, order: 16, lifter: slope}
  deltas:
    LPC: {delta_ms: 240, energy: log, static_energy: false}
    OSALPC: {delta_ms: 240}
  variants:
    -D: {}
    -ML: {model: {type: multilabel}}
    -SC: {model: {type: semicontinuous}}
    -D-delta: {}
    -ML-delta: {model: {type: multilabel}}
    -ML by likelihood: {model: {type: multilabel, update: likelihood}}
    " projection": {model: {metric: projection}}
    " no pre-emphasis": {frontend: {preemphasis: 0}}
  paper:
    column: "paper: 0, 70, 130 km/h"
    LPC 8 bandpass: 93.7, 88.9, 58.2
    LPC 8 slope: 93.2, 85.1, 59.7
    LPC 8 isd: 93.0, 84.5, 61.2
    LPC 12 bandpass: 96.7, 93.9, 71.0
    LPC 12 slope: 93.2, 91.4, 75.2
    LPC 12 isd: 95.2, 84.1, 60.0
    LPC 16 bandpass: 90.7, 86.1, 66.2
    LPC 16 slope: 92.7, 85.6, 72.0
    LPC 16 isd: 97.5, 92.1, 79.0
    OSALPC 8 bandpass: 91.2, 83.4, 71.7
    OSALPC 8 slope: 91.7, 85.1, 68.0
    OSALPC 8 isd: 93.5, 82.6, 72.2
    OSALPC 12 bandpass: 96.7, 89.3, 74.5
    OSALPC 12 slope: 91.0, 87.1, 76.2
    OSALPC 12 isd: 95.5, 87.9, 77.2
    OSALPC 16 bandpass: 92.7, 85.5, 69.7
    OSALPC 16 slope: 96.0, 94.6, 85.0
    OSALPC 16 isd: 95.5, 91.2, 80.7
    LPC-D: 97.5, 92.1, 79.0
    LPC-ML: 98.2, 94.9, 81.7
    OSALPC-D: 96.0, 94.7, 85.0
    OSALPC-ML: 97.7, 92.1, 91.2
    LPC-D-delta: 98.5, 96.6, 92.0
    LPC-ML-delta: 99.2, 96.6, 94.0
    OSALPC-D-delta: 99.5, 96.1, 95.5
    OSALPC-ML-delta: 99.5, 98.1, 95.0
    LPC projection: 95.2, 88.9, 67.2
    OSALPC projection: 95.5, 93.3, 77.2
quick:
  system.model: {iterations: 1, codebook_size: 8}
  noises: {car: [2], pink: [2], white: [10]}
  seeds: 1
  settings: {orders: [8], lifters: [bandpass]}
