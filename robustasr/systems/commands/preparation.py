"""What the system `commands` adds to training: the word models on the speech embedding."""

import math
import statistics
from collections import defaultdict
from typing import Any

import safetensors.torch
import torch
from torch import Generator, Tensor, nn

from robustasr._batching import pad_batch
from robustasr._tensor import stretch
from robustasr.data.utterance import Spoken
from robustasr.frontend.embedding import REACH
from robustasr.frontend.embedding_stream import LOOKAHEAD
from robustasr.frontend.encoder import STRIDE, WINDOW
from robustasr.hmm.reestimation import Batch
from robustasr.recognizer import System, load_system
from robustasr.recognizer.calibration import weights_in
from robustasr.recognizer.options import Matching
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.commands.background import own_background
from robustasr.systems.commands.copies import MARGIN_SECONDS, with_talk_after
from robustasr.systems.commands.embedded import (
    BACKGROUND,
    CALIBRATION,
    FRAME_SECONDS,
    LEAD,
    SPEECH,
    EmbeddedWords,
)
from robustasr.systems.commands.examples import CommandExamples
from robustasr.systems.words.preparation import WordPreparation
from robustasr.training.examples import Waveforms
from robustasr.training.preparation import Preparation
from robustasr.training.request import Request
from robustasr.training.stage import Stage

_MARGIN_FRAMES = round(MARGIN_SECONDS / FRAME_SECONDS)
_TRAIL = 1
"""A model ends this many frames after its word. More would delay a stream."""
_MATCHING = Matching(background_weight=0.6, sharpness=4.0)


class CommandPreparation(WordPreparation):
    """The Gaussians are prepared as for `robust`, on copies without noise, which they compensate
    for. The embedding's models get the same copies with noise, in a second stage.

    With `like`, the model has that configuration, and is to be filled from a checkpoint.
    """

    examples: CommandExamples

    @torch.no_grad()
    def __init__(
        self,
        system: System,
        examples: CommandExamples,
        request: Request,
        like: ModelConfig | None = None,
    ) -> None:
        assert system.embedding is not None
        self.options, self.copies, self.like = system.embedding, examples.clips, like
        self.augmentation = examples.augmentation(snr=(-5.0, 30.0), clean=0.25)
        super().__init__(system, examples, request)
        embedded = self.recognizer.get_submodule("embedded")
        assert isinstance(embedded, EmbeddedWords)
        self.embedded = _pretrained(embedded, self.options.weights)
        if like is None:
            embedded.background[BACKGROUND:] = self._own_background
        counts = [self.copies.recordings[word] for word in examples.words]
        embedded.recordings.copy_(torch.tensor(counts))
        self.stages.append(Stage(embedded.hmm, self.options.iterations, examples, self._embed))

    def for_checkpoint(self, stored: ModelConfig) -> Preparation:
        if stored.matching == _MATCHING:
            return self
        # An earlier release sized and matched the models otherwise.
        return CommandPreparation(stored.system, self.examples, self.request, like=stored)

    def describe(self, system: System, **fields: Any) -> ModelConfig:
        if self.like:
            return self.like
        embedded, on_error = without_words(system).to(self.request.device), self.request.on_error
        self._own_background = own_background(
            embedded, self.front.enhancer, self.examples, on_error
        )
        seconds, rate = defaultdict(list), self.copies.sample_rate
        for item, (start, end) in zip(
            self.copies.source.utterances, self.copies.spans, strict=True
        ):
            seconds[item.text].append((end - start) / rate)
        frames = (statistics.median(seconds[word]) / FRAME_SECONDS for word in fields["words"])
        sizes = [min(round((count + LEAD + _TRAIL + 1) / 2), 200) for count in frames]
        usual = statistics.median(map(len, seconds.values()))
        changes = {
            "num_mixtures": min(self.options.num_mixtures, max(round(0.8 * math.sqrt(usual)), 2)),
            "own_background": len(self._own_background),
        }
        system = load_system(system, {"embedding": changes})
        said = defaultdict[str, dict[str, None]](dict)
        for item in self.copies.source.utterances:
            if isinstance(item, Spoken):
                said[item.text][item.phonemes] = None
        fields["pronunciations"] = {word: list(ways) for word, ways in said.items()}
        return super().describe(system, embedding_states=sizes, matching=_MATCHING, **fields)

    @torch.no_grad()
    def _embed(self, batch: Waveforms) -> Batch:
        """Half the copies as a recording of one word is heard, and half as a stream is."""
        device, batch = self.embedded.centre.device, batch.to("cpu")
        seed = hash((self.examples.seed, *batch.lengths.tolist(), *batch.labels[:, 0].tolist()))
        generator = Generator().manual_seed(seed % 2**63)
        streamed = torch.rand(len(batch.samples), generator=generator) < 0.5
        found: dict[int, Tensor] = {}
        for as_stream in (False, True):
            if len(rows := (streamed == as_stream).nonzero()[:, 0]):
                words = self._words(batch.samples[rows], batch.lengths[rows], as_stream, generator)
                found |= zip(rows.tolist(), words, strict=True)
        features, frames = pad_batch([found[row] for row in sorted(found)])
        labels, hmm = batch.labels[:, 0].to(device), self.embedded.hmm
        return hmm.prepare(*stretch(features, frames, hmm.topology.size[labels]), labels)

    def _words(
        self, samples: Tensor, lengths: Tensor, as_stream: bool, generator: Generator
    ) -> list[Tensor]:
        """The projected embeddings of the word in each copy, in noise."""
        margin, device = self.copies.margin, self.embedded.centre.device
        if as_stream and self.examples.babble:
            samples = with_talk_after(
                samples, lengths, self.examples.babble, self.copies.sample_rate, generator
            )
        if as_stream:  # The noise goes on as far as the encoder sees.
            samples = nn.functional.pad(samples, (margin, margin))
            lengths, margin = lengths + 2 * margin, 2 * margin
        noisy = self.augmentation.degrade(samples, lengths, lengths - 2 * margin, generator)
        lengths = lengths.to(device)
        noisy = self.recognizer.enhancer(noisy.to(device), lengths)
        log_mel, frames = self.embedded.embedding.log_mel(
            noisy, lengths, lookahead=LOOKAHEAD if as_stream else REACH
        )
        silent = _MARGIN_FRAMES * (1 + as_stream)
        frames = frames - 2 * silent + LEAD + _TRAIL + 1
        size = STRIDE * (int(frames.max()) - 1) + WINDOW
        embeddings = self.embedded.embedding.encoder(
            log_mel.narrow(1, STRIDE * (silent - LEAD), size)
        )
        projected = self.embedded.project(embeddings)
        return [row[:count] for row, count in zip(projected, frames.tolist(), strict=True)]


def without_words(system: System) -> EmbeddedWords:
    """The pretrained embedding and its projection, to hear with before there is a model."""
    options = system.embedding
    assert options is not None
    embedded = EmbeddedWords(options, system.frontend.sample_rate, [2], _MATCHING)
    return _pretrained(embedded, options.weights)


def _pretrained(embedded: EmbeddedWords, weights: str | None) -> EmbeddedWords:
    """The module with all that does not depend on the user's words."""
    embedded.embedding.encoder.load_pretrained(weights)
    speech = safetensors.torch.load_file(SPEECH)
    embedded.centre.copy_(speech["centre"])
    embedded.projection.copy_(speech["projection"])
    embedded.background[:BACKGROUND] = speech["background"]
    for name in ("trust", "presence", "spotting"):
        embedded.get_buffer(name).copy_(torch.tensor(weights_in(CALIBRATION)[name]))
    return embedded
