# E-CMN with parallel model combination (PMC). Training subtracts each speaker's mean cepstrum of
# speech from all frames. `adapt` then adds a new speaker's mean and a noise to the model.
base: ecmn
normalization: {means: speech}
