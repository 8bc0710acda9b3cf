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
"""The margin on each side of a copy's word, in embedding frames."""
_TRAIL = 1
"""A word's model ends this many embedding frames after the word. Raising it would delay the
spotting of words in a stream."""
_MATCHING = Matching(background_weight=0.6, sharpness=4.0)
"""The matching options of newly trained models. A model file keeps those that it was made with."""


class CommandPreparation(WordPreparation):
    """Prepares two stages of training: the Gaussians, and then the models on the embedding.

    The Gaussians are prepared as for `robust`, on copies without noise, because they are
    compensated for noise during recognition. The embedding's models get the same copies with noise
    added.

    Args:
        system: The system to train.
        examples: The copies of the words, and the background.
        request: The other arguments of `train`.
        like: The configuration stored in a training checkpoint. If it is given, the model is built
            to that configuration, and its tensors are to be loaded from the checkpoint.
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
        # The checkpoint is from an earlier release, whose models have other sizes and matching.
        return CommandPreparation(stored.system, self.examples, self.request, like=stored)

    def describe(self, system: System, **fields: Any) -> ModelConfig:
        """The configuration, with the sizes of the embedding's models and the pronunciations.

        This also computes the directions of the user's own background, because the configuration
        must say how many there are.
        """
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
        # A model has one state for every two frames of its word, its lead and its trail.
        sizes = [min(round((count + LEAD + _TRAIL + 1) / 2), 200) for count in frames]
        usual = statistics.median(map(len, seconds.values()))
        changes = {
            "num_mixtures": min(self.options.num_mixtures, max(round(0.8 * math.sqrt(usual)), 2)),
            "own_background": len(self._own_background),
        }
        system = load_system(system, {"embedding": changes})
        # A dictionary with values of None serves as a set that keeps its order.
        said = defaultdict[str, dict[str, None]](dict)
        for item in self.copies.source.utterances:
            if isinstance(item, Spoken):
                said[item.text][item.phonemes] = None
        fields["pronunciations"] = {word: list(ways) for word, ways in said.items()}
        return super().describe(system, embedding_states=sizes, matching=_MATCHING, **fields)

    @torch.no_grad()
    def _embed(self, batch: Waveforms) -> Batch:
        """Turn a batch of copies into a training batch for the models on the embedding.

        About half the copies are embedded as an isolated recording is, and the rest as a stream is.
        The random choices are seeded by the batch's contents, so every pass makes the same ones.
        """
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
        """Add noise to `(batch, samples)` copies, and embed each word as `(frames, DIM)`.

        With `as_stream`, synthetic talk may follow the word, the margins are twice as long, and the
        level normalisation looks only as far ahead as it can in a stream.
        """
        margin, device = self.copies.margin, self.embedded.centre.device
        if as_stream and self.examples.babble:
            samples = with_talk_after(
                samples, lengths, self.examples.babble, self.copies.sample_rate, generator
            )
        if as_stream:  # Longer margins let the noise fill all the context that the encoder sees.
            samples = nn.functional.pad(samples, (margin, margin))
            lengths, margin = lengths + 2 * margin, 2 * margin
        noisy = self.augmentation.degrade(samples, lengths, lengths - 2 * margin, generator)
        lengths = lengths.to(device)
        noisy = self.recognizer.enhancer(noisy.to(device), lengths)
        log_mel, frames = self.embedded.embedding.log_mel(
            noisy, lengths, lookahead=LOOKAHEAD if as_stream else REACH
        )
        # Only the frames that a word's model covers are encoded. In embedding frames:
        #     |------- silent -------|---- word ----|------- silent -------|
        #                   |- LEAD -|---- word ----|- _TRAIL + 1 -|
        silent = 2 * _MARGIN_FRAMES if as_stream else _MARGIN_FRAMES
        frames = frames - 2 * silent + LEAD + _TRAIL + 1
        size = STRIDE * (int(frames.max()) - 1) + WINDOW
        embeddings = self.embedded.embedding.encoder(
            log_mel.narrow(1, STRIDE * (silent - LEAD), size)
        )
        projected = self.embedded.project(embeddings)
        return [row[:count] for row, count in zip(projected, frames.tolist(), strict=True)]


def without_words(system: System) -> EmbeddedWords:
    """An `EmbeddedWords` with one placeholder word, to embed audio before a model is trained."""
    options = system.embedding
    assert options is not None
    embedded = EmbeddedWords(options, system.frontend.sample_rate, [2], _MATCHING)
    return _pretrained(embedded, options.weights)


def _pretrained(embedded: EmbeddedWords, weights: str | None) -> EmbeddedWords:
    """Load into `embedded` all that does not depend on the user's words, and return it.

    `weights` is the encoder's ONNX file, or None for the usual one.
    """
    embedded.embedding.encoder.load_pretrained(weights)
    speech = safetensors.torch.load_file(SPEECH)
    embedded.centre.copy_(speech["centre"])
    embedded.projection.copy_(speech["projection"])
    embedded.background[:BACKGROUND] = speech["background"]
    for name in ("trust", "presence", "spotting"):
        embedded.get_buffer(name).copy_(torch.tensor(weights_in(CALIBRATION)[name]))
    return embedded
