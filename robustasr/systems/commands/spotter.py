"""Spotting words in samples as they arrive: the graph, which is also what is exported."""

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
"""Taken off the log odds of each of the `rivals`. Raising it loses fewer phrases whose first word
is slurred, and lets the second word alone pass more often."""


class SpotterGraph(nn.Module):
    """From samples to the odds of each word at each frame. docs/runtime.md describes it."""

    @torch.no_grad()
    def __init__(self, embedded: EmbeddedWords) -> None:
        super().__init__()
        self.embedded, self.matcher = embedded, Matcher(embedded)
        self.embeddings = EmbeddingStream(embedded.embedding, LEAD)
        past = torch.zeros_like(no_past(embedded.hmm.topology))
        self.zeros = self.embeddings.new_memory() | {"scores": past}
        """The state before a recording."""
        models = torch.arange(len(embedded.recordings), device=past.device)
        self.handicaps = _RIVAL_HANDICAP * (models >= embedded.num_words).to(past)

    def layout(self, words: list[str], wanted: list[str], threshold: float, rate: int) -> Layout:
        own = self.embeddings
        sizes = own.size, own.lead, own.first, own.idle, own.tail, own.idle + LEAD
        return Layout(words, wanted, threshold, rate, *sizes)

    def forward(self, samples: Tensor, heard: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """`advance`, with the state as one vector that comes in and goes out."""
        parts = zip(self.zeros.items(), state.split(self.state_sizes()), strict=True)
        memory = {name: part.view(like.shape) for (name, like), part in parts}
        found = self.advance(samples, heard, memory)
        return *found, torch.cat([part.flatten() for part in memory.values()])

    def state_sizes(self) -> list[int]:
        return [part.numel() for part in self.zeros.values()]

    def advance(self, samples: Tensor, heard: Tensor, memory: Memory) -> tuple[Tensor, Tensor]:
        """The `(frames, words)` log odds that a word ends, and how many frames it has then."""
        past, done = len(memory["scores"]), memory["steps"]
        projected = self.embedded.project(self.embeddings.advance(samples, heard, memory))
        scores = torch.cat([memory["scores"], self.matcher.scores(projected)])
        memory["scores"] = scores[-past:]
        frames = torch.arange(scores.shape[0], device=scores.device) - past
        scores = scores.masked_fill((frames + done < self.embeddings.idle)[:, None], NO_PATH)
        mean, starts = (x[0].T for x in later_matches(scores[None], self.embedded.hmm.topology))
        # A word's first state lies before the word, and none lies before the first output.
        starts = starts.maximum(self.embeddings.idle - done.long()) + LEAD - 1
        lengths = (frames[past:, None] - starts).clamp_min(1)
        return self.matcher.log_odds(self.matcher.match(mean)) - self.handicaps, lengths

    def steps(self) -> Step:
        """The graph with a new state, for one recording."""
        memory, like = dict(self.zeros), self.embedded.centre

        @torch.inference_mode()
        def step(samples: np.ndarray, heard: int) -> tuple[np.ndarray, np.ndarray]:
            given = torch.from_numpy(samples).to(like), torch.tensor([heard], device=like.device)
            log_odds, lengths = self.advance(*given, memory)
            return log_odds.cpu().double().numpy(), lengths.cpu().numpy()

        return step


class SpottingDecoder(WordDecoder):
    """Judges recordings of one word by both models, and streams by the `SpotterGraph` alone."""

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
        """What judges each candidate, if the model has a checkpoint of Whisper."""
        if (own := self.checkpoint) is None:
            return None
        weights = self.config.calibration["verified"]
        return Verifier(own.whisper, own.prompt(), own.options.language, weights)

    def spotter(self) -> tuple[SpotterGraph, Layout]:
        """The graph that spots the words, and what its driver must know."""
        words, rate = self.config.words, self.config.system.frontend.sample_rate
        graph, wanted = SpotterGraph(self.embedded), [words[n] for n in self.priors] or words
        return graph, graph.layout([*words, *self.config.rivals], wanted, self.threshold, rate)
