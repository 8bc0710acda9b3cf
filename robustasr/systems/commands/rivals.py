"""Rivals: models that compete with a typed phrase in the spotter, and are never reported.

"jarvis" alone differs from "hey jarvis" in only a few frames, so it matches that phrase well. It
matches a model of its own better still, and the spotter gives only the best match.
"""

from collections.abc import Sequence

import torch

from robustasr.recognizer import Recognizer
from robustasr.recognizer.options import plain_label

_LEAST_SHARE = 0.6
"""A word becomes a rival if it has at least this share of its phrase's letters. A smaller part of
a phrase matches too badly to need one."""


def rivals_of(phrases: Sequence[str], words: Sequence[str]) -> list[str]:
    """The second word of each two-word phrase that is mostly that word, unless it is in `words`.

    A first word gets no model. It ends sooner, so it would be given before the phrase could be.
    """
    known, found = {plain_label(word) for word in words}, dict[str, str]()
    for parts in map(str.split, phrases):
        letters = [sum(map(str.isalnum, part)) for part in parts]
        if len(parts) == 2 and letters[1] >= _LEAST_SHARE * sum(letters):
            found.setdefault(plain_label(parts[1]), parts[1])
    return [rival for label, rival in found.items() if label not in known]


def with_rivals(recognizer: Recognizer, rivals: Recognizer) -> Recognizer:
    """A copy whose models on the embedding are followed by those of the `rivals`."""
    sizes = [*recognizer.config.embedding_states, *rivals.config.embedding_states]
    joined = Recognizer(recognizer.config.changed(rivals=rivals.words, embedding_states=sizes))
    state, more = recognizer.state_dict(), rivals.state_dict()
    # The rivals may have fewer components to a state, which are then repeated.
    means = "embedded.hmm.emissions.means"
    more[means] = more[means][:, torch.arange(state[means].shape[1]) % more[means].shape[1]]
    topology = (f"embedded.hmm.topology.{name}" for name in ("log_initial", "log_transitions"))
    for name in (means, *topology, "embedded.recordings"):
        state[name] = torch.cat([state[name], more[name]])
    joined.to(recognizer.speech_mean).load_state_dict(state)
    return joined.eval()
