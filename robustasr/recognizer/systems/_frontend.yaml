# What the name of a front-end stands for when it is given as a system.
frontend: {energy: log, delta_ms: 60, delta_delta_ms: 40}
model: {type: gaussian, num_mixtures: 4}
decoding: {acoustic_scale: 0.2}
