"""The kind `commands`: HMMs on a pretrained speech embedding, fused with compensated Gaussians."""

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

_WEIGHT = 10.0
"""In word strings, the factor on the embedding's match (a cosine) when it is added to the
Gaussians' state scores. Raising it trusts the embedding more."""
_PAUSE_COST = 0.3
"""In word strings, how far silence scores below the best word in a frame that stands out of the
noise, on the scale of a match. Raising it makes the search less willing to take a sound for a
pause."""
_SLACK = 2
"""In word strings, how many embedding frames (40 ms) earlier or later than expected a word may end.
Raising it tolerates more change of tempo, and blurs the timing of the match."""
_GAP_SCALE = 10.0
"""The gap between two words' Gaussian scores, in nats, beyond which the gap is compressed
logarithmically, because the Gaussians overstate large gaps. Raising it compresses less."""


class BothScores(NamedTuple):
    """The scores that the embedding and the Gaussians each give a batch of isolated words."""

    features: Features
    """The cepstral features that the Gaussians scored."""
    state_scores: Tensor
    """`(batch, frames, states)` log emission scores of the Gaussians."""
    lengths: Tensor
    """`(batch,)` numbers of frames in `state_scores`, counting any that were repeated."""
    gaps: Tensor
    """`(batch, 2, words)`: how far each word scores below the best word, by the embedding (row 0)
    and by the Gaussians (row 1)."""
    match: Tensor
    """`(batch, words)`: how well each word matches on the embedding, on the scale of a cosine."""
    quality: Tensor
    """`(batch, 6)`: the measures of each recording and of the model that set the fusion weights.

      0. The constant one.
      1. The log of the peak SNR in decibels, less the log of 20 dB.
      2. The embedding's best match.
      3. The mean over the words of 1 / sqrt(training recordings).
      4. How far per frame the Gaussians' best word scores below the best states, in nats.
      5. The mean over the words of log(states / 10), which stands for their length.
    """


def fuse(gaps: Tensor, quality: Tensor, regression: Tensor) -> Tensor:
    """Combine the embedding's and the Gaussians' gaps into one score for each word.

    The score is minus a weighted sum of the two gaps. The log of each weight is a linear function
    of the quality measures, so the trust in each model varies with the recording.

    Args:
        gaps: `(batch, 2, words)`, as in `BothScores`.
        quality: `(batch, 6)`, as in `BothScores`.
        regression: `(12,)`: six coefficients for the embedding's weight, then six for the
            Gaussians' weight.

    Returns:
        `(batch, words)` log probabilities, up to a constant for each item.
    """
    weights = (quality[:, None] * regression.view(2, -1)).sum(-1).clamp(-5, 6).exp()
    return -(weights[..., None] * gaps).sum(1)


@register_built_in("kind", "commands")
@dataclass
class CommandModel(WordModels):
    """Recognises words and strings with the embedding and the Gaussians together.

    Spotting uses the embedding alone. The pretrained embedding generalises to other voices and
    rooms. The Gaussians hold out in strong noise, and their shorter hop gives finer timing.
    """

    embedded: EmbeddedWords
    """The word models on the speech embedding. The Gaussians are in the inherited `model`."""
    verifier: Checkpoint | None = None
    """The Whisper checkpoint that verifies each spotted word, if the model has one."""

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
        from robustasr.systems.commands.export import export  # Not loaded for recognition.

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
        """The Gaussians' state scores of `(samples,)`, with the embedding's evidence added.

        The embedding matches whole words, by the frame at which they end. Being in a Gaussian state
        at some frame implies when the word should end, so the state gains the word's match at that
        expected end, relative to the best word. Silence is penalised in loud frames.
        """
        frames, topology = super().frames(waveform, offset, trim), self.topology
        match = self.embedded.by_end(*self.extractor.condition(waveform[None], None, trim)[:2])[0]
        match = nn.functional.max_pool1d(match.clamp_min(-1), 2 * _SLACK + 1, 1, _SLACK)
        step, last = (
            self.frame_timing(0).hop / self.frame_timing(0).rate / FRAME_SECONDS,
            match.shape[1] - 1,
        )
        # For each Gaussian state of a word: the word's label, the state's place in the word, the
        # word's usual length, and the time until the word is due to end. Times are in embedding
        # frames, and `due` includes the `LEAD` frames by which `match` starts before the audio.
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
            """The spotter's log odds for a word that ends at a frame of the Gaussians."""
            here = match[label, min(round(end * step) + LEAD, last)]
            return {"match_odds": float(matcher.log_odds(here)[label])}

        return frames._replace(scores=scores, measure=measure)

    def both_scores(self, waveforms: Tensor, lengths: Tensor | None) -> BothScores:
        """Score `(batch, samples)` isolated words with the embedding and with the Gaussians."""
        features = self.extractor(waveforms, lengths)
        gaussian, state_scores, frames = self.words_and_states(features)
        match = self.embedded(*self.extractor.condition(waveforms, lengths)[:2])
        best, best_match, words = gaussian.amax(1), match.amax(1), len(self.config.words)
        gap = _GAP_SCALE * ((best[:, None] - gaussian).clamp_max(1e4) / _GAP_SCALE).log1p()
        present = length_mask(features.lengths, features.snr.shape[1])
        snr = features.snr.masked_fill(~present, 0.0).amax(1)
        gop = (zero_padding(state_scores.amax(2), frames).sum(1) - best) / frames
        scarcity = self.embedded.recordings[:words].rsqrt().mean().expand_as(best)
        parts = torch.ones_like(best), snr.clamp(1, 40).log() - math.log(20), best_match, scarcity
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
        """Fuse the two models' scores, and take the confidence measures of each best word.

        Beside the Gaussians' usual measures, a word gets the embedding's `match_measures`, and
        `disagreement`: how far the Gaussians put it below their own best word.
        """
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
