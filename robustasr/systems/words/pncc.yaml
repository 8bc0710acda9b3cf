# Power-normalised cepstral coefficients. As in the PNCC paper, c0 takes the place of the log
# energy, which would bring back the noise that the front-end has suppressed.
base: mfcc
frontend: {name: pncc, energy: c0}
