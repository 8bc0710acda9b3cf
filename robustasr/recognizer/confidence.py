"""How sure a recognised word is."""

import torch
from torch import Tensor

from robustasr.hmm.topology import Topology

DEBUG = []


def audibility(speech: Tensor) -> float:
    """Whether anything stands out of the noise, from the `(frames,)` speech probabilities."""
    return float(speech.topk(min(3, len(speech))).values.mean())


def word_confidence(topology: Topology, scores: Tensor, states: Tensor, speech: Tensor) -> float:
    words = sum(topology.sizes)
    along = scores.gather(1, states[:, None])[:, 0]
    gain = (along - scores[:, words:].amax(1)) if topology.silence_states else along * 0 + 10
    DEBUG.append((gain, along - scores.amax(1), speech))
    return 1.0
