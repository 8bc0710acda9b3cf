"""What all evidence that is made of HMMs shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from robustasr._tensor import stretch
from robustasr.decoding.confidence import Measures
from robustasr.decoding.isolated import Guess, Placed, place
from robustasr.errors import check_range
from robustasr.hmm.bank import Bank
from robustasr.recognizer.evidence.base import Evidence
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.options import HMMOptions, System

_TRAINING_KEYS = {"type", "num_states", "state_ms", "iterations", "streams", "level_slack"}


def check_size(sizes: Sequence[int], parameters: int, limit: int) -> None:
    """Refuse a model before memory is taken for it."""
    check_range("the number of states", sum(sizes), 1, min(limit, 2**20))
    check_range("the number of parameters", parameters, 1, limit)


def family_arguments(options: HMMOptions, sizes: Sequence[int]) -> dict[str, Any]:
    """The options as keyword arguments of a family of HMMs."""
    return options.model_dump(exclude=_TRAINING_KEYS) | {"num_models": len(sizes)}


@dataclass
class HMMEvidence(Evidence):
    """A front-end and a bank of word models."""

    model: Bank

    @classmethod
    def num_states(
        cls, system: System, usual_frames: Callable[[], list[float]], connected: bool
    ) -> list[int]:
        options = system.model
        assert isinstance(options, HMMOptions)
        frames_per_state = max(options.state_ms / system.frontend.hop_ms, 1.5)
        return [
            options.num_states or min(max(round(length / frames_per_state), 4), 40)
            for length in usual_frames()
        ]

    @property
    def bank(self) -> Bank:
        return self.model

    def word_scores(self, features: Features) -> tuple[Tensor, Tensor, Tensor]:
        # A word too short to reach the last state of every model has its frames repeated.
        longest = max(self.description.num_states)
        scores, lengths = stretch(self.state_scores(features), features.lengths, longest)
        viterbi = self.description.system.decoding.viterbi
        return self.model.word_scores(scores, lengths, viterbi), scores, lengths

    def guess(self, waveforms: Tensor, lengths: Tensor | None) -> list[Guess]:
        features = self.extractor(waveforms, lengths)
        scores, state_scores, frames = self.word_scores(features)
        places = self.place(features, scores, state_scores, frames)
        return [
            Guess(row, found.start, found.end, self.presence(found.measures))
            for row, found in zip(scores, places, strict=True)
        ]

    def place(
        self, features: Features, word_scores: Tensor, state_scores: Tensor, lengths: Tensor
    ) -> list[Placed]:
        """Where each item's best word lies, and how well it fits."""
        clocks = [self.clock(offset) for offset in features.offset.tolist()]
        return place(self.model, word_scores, state_scores, lengths, features.each_excess(), clocks)

    def presence(self, measures: Measures) -> float:
        """The confidence that a word of the vocabulary was said."""
        return measures.confidence()
