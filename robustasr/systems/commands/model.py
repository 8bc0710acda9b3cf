"""The kind `commands`: the speech embedding beside compensated Gaussians."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from robustasr._registry import register_built_in
from robustasr._runtime.calibrator import Calibration
from robustasr._tensor import length_mask, zero_padding
from robustasr.decoding.frames import Frames
from robustasr.decoding.isolated import ScoredWords, WordScores
from robustasr.errors import InputError
from robustasr.recognizer.calibration import regressions
from robustasr.recognizer.decoders import Decoder, Task
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.options import System
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.commands.embedded import (
    CALIBRATION,
    DIM,
    FRAME_SECONDS,
    LEAD,
    EmbeddedWords,
    Matcher,
    match_measures,
)
from robustasr.systems.commands.spotter import SpottingDecoder
from robustasr.systems.pretrained.checkpoint import Checkpoint
from robustasr.systems.words.families import check_size
from robustasr.systems.words.model import WordModels

_WEIGHT, _PAUSE_COST = 10.0, 0.3
"""In strings: the weight of the embedding's match, and how far silence falls behind in speech."""
_SLACK = 2
"""The embedding's frames by which a word may end early or late."""
_GAP_SCALE = 10.0
"""Beyond a ratio of about this many nats, Gaussians overstate their case; it is compressed."""


class BothScores(NamedTuple):
    """What the embedding and the Gaussians each make of a batch."""

    features: Features
    state_scores: Tensor
    """Those of the Gaussians, with their `lengths`."""
    lengths: Tensor
    gaps: Tensor
    """`(batch, 2, words)`: how far each word is behind the best, by embedding and Gaussians."""
    match: Tensor
    """`(batch, words)`, by the embedding."""
    quality: Tensor
    """`(batch, 6)`: measures of a recording's quality, from which the fusion weights come.

    They are one, the log of the decibels above the noise, the embedding's best match, how few
    the training recordings were, how badly the Gaussians fit, and the log length of the words.
    """


def fuse(gaps: Tensor, quality: Tensor, regression: Tensor) -> Tensor:
    """`(batch, words)` log probabilities but for a constant. The log of each weight is linear."""
    weights = (quality[:, None] * regression.view(2, -1)).sum(-1).clamp(-5, 6).exp()
    return -(weights[..., None] * gaps).sum(1)


@register_built_in("kind", "commands")
@dataclass
class CommandModel(WordModels):
    """Words and strings are judged by both parts, and words are spotted by the embedding alone.

    The embedding knows other voices and rooms. The Gaussians hold out in strong noise, and have
    the finer clock.
    """

    embedded: EmbeddedWords
    verifier: Checkpoint | None = None

    base_system = "commands"
    section = "embedding"
    refuses_talk = True

    @classmethod
    def check(cls, system: System) -> None:
        super().check(system)
        if system.compensation.method == "none" or not system.model.model_dump()["silence_states"]:
            raise ValueError("embedding needs compensation and a silence state beside it")
        if system.units != "labels":
            raise ValueError("embedding learns whole commands, so units must be labels")
        if system.frontend.sample_rate < 8000:
            raise ValueError("embedding needs a sample_rate of 8000 or more")

    @classmethod
    def training(cls) -> Any:
        from robustasr.systems.commands.training import CommandTraining

        return CommandTraining

    @classmethod
    def calibration(cls, system: System) -> Calibration:
        return super().calibration(system) | {
            "word": regressions("audible", "best word"),
            "sentence": regressions("audible", "commands sentence", file=CALIBRATION),
        }

    @classmethod
    def build(cls, config: ModelConfig, limit: int) -> dict[str, nn.Module]:
        system, sizes = config.system, config.embedding_states or config.num_states
        assert system.embedding is not None
        if len(sizes) != len(config.words) + len(config.rivals):
            raise InputError("there must be a number of states for each word")
        check_size(sizes, sum(sizes) * system.embedding.num_mixtures * DIM, limit)
        rate = system.frontend.sample_rate
        embedded = EmbeddedWords(system.embedding, rate, sizes, config.matching, len(config.rivals))
        modules = super().build(config, limit) | {"embedded": embedded}
        return modules | {"verifier": Checkpoint(config.verifier)} if config.verifier else modules

    def decoder(
        self, searches: Searches, task: Task, insertion_penalty: float | None = None
    ) -> Decoder:
        if task is not Task.STRING and (
            searches.choices or (task is Task.SPOT and self.is_spotter)
        ):
            return self.word_decoder(searches)
        return super().decoder(searches, task, insertion_penalty)

    def word_decoder(self, searches: Searches) -> SpottingDecoder:
        return SpottingDecoder(self.best_words, self.embedded, self.verifier, searches)

    @property
    def is_spotter(self) -> bool:
        return not self.config.hears_strings

    def export(self, searches: Searches, path: Path, threshold: float | None) -> list[str]:
        from robustasr.systems.commands.export import export  # Listening never needs it.

        if not (self.is_spotter or searches.choices):
            return super().export(searches, path, threshold)
        return export(self.word_decoder(searches), path, threshold)

    @property
    def adapts_without_texts(self) -> bool:
        return False

    def embed(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, float]:
        like = self.embedded.centre
        embeddings, _ = self.embedded.embedding(waveforms.to(like), lengths.to(like.device))
        return self.embedded.project(embeddings), FRAME_SECONDS

    def describe(self) -> list[str]:
        said = self.config.pronunciations.items()
        lines = [f'"{word}" was said as /{"/ or /".join(ways)}/' for word, ways in said]
        if options := self.config.verifier:
            lines.append(f"The pretrained {options.checkpoint} verifies each word that is spotted.")
        return lines

    def frames(self, waveform: Tensor, offset: float = 0.0, trim: bool = True) -> Frames:
        """Each Gaussian state also scores how well its word matches if it ends when it is due."""
        frames, topology = super().frames(waveform, offset, trim), self.topology
        match = self.embedded.by_end(*self.extractor.condition(waveform[None], None, trim)[:2])[0]
        match = nn.functional.max_pool1d(match.clamp_min(-1), 2 * _SLACK + 1, 1, _SLACK)
        step, last = (
            self.frame_timing(0).hop / self.frame_timing(0).rate / FRAME_SECONDS,
            match.shape[1] - 1,
        )
        labels = topology.owner[: sum(topology.sizes)]
        place = torch.arange(len(labels), device=labels.device) - topology.first[labels]
        length = 2 * self.embedded.hmm.topology.size[labels] - LEAD - 2
        due = LEAD + 1 + (1 - (place + 0.5) / topology.size[labels]) * length
        times = torch.arange(len(frames.scores), device=labels.device)[:, None] * step
        words = match[labels, (times + due).round().long().clamp(0, last)]
        speech = (2 * (frames.snr[: len(words), None] - 3)).sigmoid()
        pauses = (-_PAUSE_COST * speech).expand(-1, topology.silence_states)
        scores = frames.scores + _WEIGHT * torch.cat([words - words.amax(1, True), pauses], 1)
        matcher = Matcher(self.embedded)

        def measure(label: int, _: int, end: int) -> dict[str, float]:
            here = match[label, min(round(end * step) + LEAD, last)]
            return {"match_odds": float(matcher.log_odds(here)[label])}

        return frames._replace(scores=scores, measure=measure)

    def both_scores(self, waveforms: Tensor, lengths: Tensor | None) -> BothScores:
        """Score `(batch, samples)` with both parts."""
        features = self.extractor(waveforms, lengths)
        gaussian, state_scores, frames = self.words_and_states(features)
        match = self.embedded(*self.extractor.condition(waveforms, lengths)[:2])
        best, best_match, words = gaussian.amax(1), match.amax(1), len(self.config.words)
        gap = _GAP_SCALE * ((best[:, None] - gaussian).clamp_max(1e4) / _GAP_SCALE).log1p()
        present = length_mask(features.lengths, features.snr.shape[1])
        snr = features.snr.masked_fill(~present, 0.0).amax(1)
        gop = (zero_padding(state_scores.amax(2), frames).sum(1) - best) / frames
        few = self.embedded.recordings[:words].rsqrt().mean().expand_as(best)
        parts = torch.ones_like(best), snr.clamp(1, 40).log() - math.log(20), best_match, few
        length = (
            (self.embedded.hmm.topology.size[:words].to(best) / 10).log().mean().expand_as(best)
        )
        quality = torch.stack([*parts, gop.clamp(0, 3), length], 1)
        gaps = torch.stack([best_match[:, None] - match, gap], 1)
        return BothScores(features, state_scores, frames, gaps, match, quality)

    def score(self, waveforms: Tensor, lengths: Tensor | None) -> Tensor:
        both = self.both_scores(waveforms, lengths)
        return fuse(both.gaps, both.quality, self.embedded.trust)

    def best_words(self, waveforms: Tensor, lengths: Tensor) -> list[WordScores]:
        return self.weigh(self.both_scores(waveforms, lengths))

    def weigh(self, both: BothScores) -> list[WordScores]:
        """Fuse the scores, and measure each best word by both parts."""
        scores = fuse(both.gaps, both.quality, self.embedded.trust)
        scored_items = self.place(
            both.features, ScoredWords(scores, both.state_scores, both.lengths)
        )
        items, labels = torch.arange(len(scores), device=scores.device), scores.argmax(1)
        found = match_measures(both.match[items, labels], Matcher(self.embedded).traits[labels])
        found["disagreement"] = both.gaps[items, 1, labels]
        for item, row in zip(scored_items, torch.stack([*found.values()], 1).tolist(), strict=True):
            item.measures.update(zip(found, row, strict=True))
        return scored_items
