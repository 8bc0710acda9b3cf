"""Finding where known words lie in a recording, and whether to believe it."""

from collections.abc import Sequence

from torch import Tensor

from robustasr.decoding.alignment import force
from robustasr.decoding.results import Result
from robustasr.decoding.strings import sentence
from robustasr.errors import InputError, listed
from robustasr.recognizer.evidence import Evidence


def align(evidence: Evidence, waveform: Tensor, labels: Sequence[int]) -> tuple[Result, str]:
    """The times of the words in `(samples,)`, and what is doubtful about them, if anything."""
    if not labels:
        raise InputError("the transcript is empty")
    topology, words = evidence.bank.topology, evidence.description.words
    found = force(topology, words, labels, evidence.frames(waveform))
    if not found.words:
        raise InputError(
            f"the transcript of {len(labels)} word(s) is too long for "
            f"{len(waveform) / evidence.sample_rate:.2f} s of audio"
        )
    parts = {
        "nothing is heard at": found.inaudible,
        "the audio does not fit": found.misfits,
        "the transcript lacks speech like": found.left_out,
    }
    doubts = [
        f"{what} " + listed([f'"{word.text}" ({word.start:.2f} s)' for word in which], 8)
        for what, which in parts.items()
        if which
    ]
    return sentence(found.words), "doubtful alignment: " * bool(doubts) + "; ".join(doubts)
