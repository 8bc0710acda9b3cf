"""Rivals: models that compete with a typed phrase in the spotter, and are never reported.

"jarvis" alone differs from "hey jarvis" in only a few frames, so it matches that phrase well. It
matches a model of its own better still, and the spotter gives only the best match.
"""

from collections.abc import Sequence

import torch

from robustasr.recognizer import Recognizer
from robustasr.recognizer.options import plain_label

_LEAST_SHARE = 0.6
"""The second word of a phrase becomes a rival if it has at least this share of the phrase's
letters. A smaller part matches the phrase too badly to need a rival. Raising it makes fewer rivals.
"""


def rivals_of(phrases: Sequence[str], words: Sequence[str]) -> list[str]:
    """The second word of each two-word phrase that consists mostly of that word.

    A word that is among the recogniser's own `words` is left out. A first word never becomes a
    rival: it ends sooner than its phrase, so the spotter would settle on it before the phrase.
    """
    known, found = {plain_label(word) for word in words}, dict[str, str]()
    for parts in map(str.split, phrases):
        letters = [sum(map(str.isalnum, part)) for part in parts]
        if len(parts) == 2 and letters[1] >= _LEAST_SHARE * sum(letters):
            found.setdefault(plain_label(parts[1]), parts[1])
    return [rival for label, rival in found.items() if label not in known]


def with_rivals(recognizer: Recognizer, rivals: Recognizer) -> Recognizer:
    """A copy of `recognizer` whose embedding models are followed by the models of `rivals`."""
    sizes = [*recognizer.config.embedding_states, *rivals.config.embedding_states]
    joined = Recognizer(recognizer.config.changed(rivals=rivals.words, embedding_states=sizes))
    state, more = recognizer.state_dict(), rivals.state_dict()
    # The means are (states, components, dim). If the rivals have fewer mixture components, theirs
    # are repeated in turn to fill the axis, as in 0, 1, 0, 1.
    means = "embedded.hmm.emissions.means"
    more[means] = more[means][:, torch.arange(state[means].shape[1]) % more[means].shape[1]]
    topology = (f"embedded.hmm.topology.{name}" for name in ("log_initial", "log_transitions"))
    for name in (means, *topology, "embedded.recordings"):
        state[name] = torch.cat([state[name], more[name]])
    joined.to(recognizer.speech_mean).load_state_dict(state)
    return joined.eval()
