trainer: {accelerator: cpu, logger: csv}
system:
  base: mfcc
  frontend: {learnable: [preemphasis, filterbank, lifter]}
  model: {num_mixtures: 1}
noises: {white: [20, 10], car: [10, 0]}
pad: 0
settings: {epochs: 6, batch_size: 32, learning_rate: 0.01, sharpness: 0.05}
quick:
  system.model.iterations: 1
  settings.epochs: 1
