"""Drawing new sequences from HMMs."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._tensor import NEG_INF, zero_padding
from robustasr.hmm.emissions import Emissions
from robustasr.hmm.topology import Chain, Topology


class Sample(NamedTuple):
    """Sequences drawn from models."""

    features: Tensor
    """`(B, T, dim)`: the drawn frames; zero on padding."""
    lengths: Tensor
    """`(B,)`: the number of frames in each sequence."""
    states: Tensor
    """`(B, T)`: the state that emitted each frame, numbered through the bank; -1 on padding."""


def draw(
    topology: Topology,
    emissions: Emissions,
    chain: Chain,
    max_frames: int,
    generator: Generator | None,
) -> Sample:
    """Walk each row of `chain` at random, and draw a frame from every state on the way."""
    transitions, scores, final = topology.network(chain)
    outgoing = transitions.reversed()
    if topology.kind == "ergodic":
        final = torch.full_like(final, NEG_INF)
    # Each step draws from the chain's positions and one extra choice, which ends the sequence
    # and is then drawn again at every later step:
    #     choices:  [ position 0 | ... | position end - 1 | end ]
    end, positions = len(final), []
    leaving = torch.full_like(final[:1], NEG_INF)
    for _ in range(max_frames):
        choices = torch.cat([scores, leaving]).T.softmax(-1)
        positions.append(torch.multinomial(choices, 1, generator=generator)[:, 0])
        ended, position = positions[-1] == end, positions[-1].clamp_max(end - 1)
        scores = outgoing.into(position).masked_fill(ended, NEG_INF)
        leaving = final.gather(0, position[None]).masked_fill(ended, 0.0)
    path = torch.stack(positions, 1)
    if durations := topology.durations(chain.states):
        path = durations.stretch(path, generator)
    states, lengths = chain.states.gather(1, path.clamp_max(end - 1)), (path < end).sum(1)
    features = emissions.sample(states.flatten(), generator).unflatten(0, states.shape)
    return Sample(zero_padding(features, lengths), lengths, states.masked_fill(path == end, -1))
