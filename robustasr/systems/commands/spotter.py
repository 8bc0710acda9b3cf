"""Spotting words in a stream of samples, with a graph that also serves as the ONNX export."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from robustasr._runtime.calibrator import Regression
from robustasr._runtime.spotting import Layout, SpotterDriver, Step
from robustasr._runtime.stream import Finder
from robustasr._runtime.whisper.verifying import Verifier
from robustasr.decoding.isolated import WordScores
from robustasr.decoding.spotting import NO_PATH, later_matches, no_past
from robustasr.frontend.embedding_stream import EmbeddingStream
from robustasr.frontend.encoder import Memory
from robustasr.recognizer.decoders import WordDecoder
from robustasr.recognizer.searches import Searches
from robustasr.systems.commands.embedded import LEAD, EmbeddedWords, Matcher
from robustasr.systems.pretrained.checkpoint import Checkpoint

_RIVAL_HANDICAP = 2.0
"""Subtracted from the log odds of each rival model (see `rivals.py`). Raising it misses fewer
phrases whose first word is slurred, and lets the second word alone pass more often."""


class SpotterGraph(nn.Module):
    """Turns a stream of samples into the log odds that each word ends at each frame.

    docs/runtime.md describes the inputs and outputs. The words are followed by their rivals, if
    any.
    """

    @torch.no_grad()
    def __init__(self, embedded: EmbeddedWords) -> None:
        super().__init__()
        self.embedded, self.matcher = embedded, Matcher(embedded)
        self.embeddings = EmbeddingStream(embedded.embedding, LEAD)
        past = torch.zeros_like(no_past(embedded.hmm.topology))
        self.zeros = self.embeddings.new_memory() | {"scores": past}
        """The state at the start of a recording, by name: the embedding's memory, and the state
        scores of the past frames that a match can reach back to."""
        models = torch.arange(len(embedded.recordings), device=past.device)
        self.handicaps = _RIVAL_HANDICAP * (models >= embedded.num_words).to(past)
        """`(words,)`: what is subtracted from each model's log odds, which is zero except for
        rivals."""

    def layout(self, words: list[str], wanted: list[str], threshold: float, rate: int) -> Layout:
        """What a `SpotterDriver` must know to run this graph. `Layout` describes the arguments."""
        own = self.embeddings
        sizes = own.size, own.lead, own.first, own.idle, own.tail, own.idle + LEAD
        return Layout(words, wanted, threshold, rate, *sizes)

    def forward(self, samples: Tensor, valid_samples: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """`advance` in the form that is exported, with the whole state as one flat vector.

        The vector holds the tensors of `zeros`, flattened and joined in order. The result is the
        log odds, the lengths and the next state. The ONNX file calls `valid_samples` "heard".
        """
        parts = zip(self.zeros.items(), state.split(self.state_sizes()), strict=True)
        memory = {name: part.view(like.shape) for (name, like), part in parts}
        found = self.advance(samples, valid_samples, memory)
        return *found, torch.cat([part.flatten() for part in memory.values()])

    def state_sizes(self) -> list[int]:
        """The number of values in each part of the flat state vector."""
        return [part.numel() for part in self.zeros.values()]

    def advance(
        self, samples: Tensor, valid_samples: Tensor, memory: Memory
    ) -> tuple[Tensor, Tensor]:
        """Score the next piece of a recording.

        Args:
            samples: `(frames, frame_samples)`, the piece cut into frames of 40 ms.
            valid_samples: `(1,)`, how many samples of the piece come before the recording's end.
            memory: The state that the previous piece left, which is updated in place.

        Returns:
            The `(frames, words)` log odds that each word ends at each frame, and the `(frames,
            words)` length in frames that the word then has.
        """
        past, done = len(memory["scores"]), memory["steps"]
        projected = self.embedded.project(self.embeddings.advance(samples, valid_samples, memory))
        scores = torch.cat([memory["scores"], self.matcher.scores(projected)])
        memory["scores"] = scores[-past:]
        # `scores` holds the remembered frames and then the new ones, and `frames` numbers them:
        #     -past, ..., -1, 0, 1, ...
        # No path may use the first `idle` outputs of a recording, which mean nothing.
        frames = torch.arange(scores.shape[0], device=scores.device) - past
        scores = scores.masked_fill((frames + done < self.embeddings.idle)[:, None], NO_PATH)
        mean, starts = (x[0].T for x in later_matches(scores[None], self.embedded.hmm.topology))
        # A match cannot start before the first meaningful output. A model's first state lies
        # before its word, so the word itself starts `LEAD - 1` frames after the match.
        starts = starts.maximum(self.embeddings.idle - done.long()) + LEAD - 1
        lengths = (frames[past:, None] - starts).clamp_min(1)
        return self.matcher.log_odds(self.matcher.match(mean)) - self.handicaps, lengths

    def steps(self) -> Step:
        """A function that runs the graph on NumPy pieces of one recording, and keeps the state."""
        memory, like = dict(self.zeros), self.embedded.centre

        @torch.inference_mode()
        def step(samples: np.ndarray, valid_samples: int) -> tuple[np.ndarray, np.ndarray]:
            given = (
                torch.from_numpy(samples).to(like),
                torch.tensor([valid_samples], device=like.device),
            )
            log_odds, lengths = self.advance(*given, memory)
            return log_odds.cpu().double().numpy(), lengths.cpu().numpy()

        return step


class SpottingDecoder(WordDecoder):
    """Decodes isolated words with both models, and streams with the `SpotterGraph` alone.

    Args:
        best_words: Scores a batch of isolated words with the embedding and the Gaussians.
        embedded: The word models on the embedding.
        checkpoint: The Whisper that verifies the words spotted in a stream, if there is one.
        searches: Gives the configuration, and the words to which a grammar restricts the choice.
    """

    def __init__(
        self,
        best_words: Callable[[Tensor, Tensor], list[WordScores]],
        embedded: EmbeddedWords,
        checkpoint: Checkpoint | None,
        searches: Searches,
    ) -> None:
        self.embedded, self.checkpoint = embedded, checkpoint
        super().__init__(best_words, searches)

    def regressions(self, use: str) -> list[Regression]:
        return [self.embedded.regression("presence"), *super().regressions(use)]

    def finder(self, threshold: float) -> Finder:
        graph, layout = self.spotter()
        spotting, verifier = SpotterDriver(graph.steps(), layout), self.verifier()
        return verifier.after(spotting) if verifier else spotting

    def verifier(self) -> Verifier | None:
        """The verifier of spotted words, or None if the model has no Whisper checkpoint."""
        if (own := self.checkpoint) is None:
            return None
        weights = self.config.calibration["verified"]
        return Verifier(own.whisper, own.prompt(), own.options.language, weights)

    def spotter(self) -> tuple[SpotterGraph, Layout]:
        """The graph that spots the words, and what its driver must know."""
        words, rate = self.config.words, self.config.system.frontend.sample_rate
        graph, wanted = SpotterGraph(self.embedded), [words[n] for n in self.priors] or words
        return graph, graph.layout([*words, *self.config.rivals], wanted, self.threshold, rate)
