"""A second stage for wake words: Whisper checks each candidate that the spotter reports."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..calibrator import Calibrator, Regression
from ..language.grammar import BaseGrammar
from ..language.lists import spoken_form
from ..resampling import Resampler
from ..spotting import SpotterDriver
from ..words import Word
from .excerpt import excerpt_of
from .network import RATE, Network, TokenScorer
from .token_search import BeamSearch, FreeSearch, SearchLimits, run_searches
from .tokens import TokenAutomaton

LEAST_CONFIDENCE = 0.002
"""A candidate to which the spotter gives a lower confidence is dropped without running Whisper.
Raising it saves work while people talk, and may miss faint wake words."""
_MARGIN_SECONDS = 0.3
"""The seconds of audio that Whisper gets on each side of a candidate. The spotter always waits
longer than this before it reports, so that audio has arrived. Raising it gives Whisper more
context, and more neighbouring words."""
_KEPT_SECONDS = 20
"""The seconds of past audio that are kept, which is further back than any candidate begins. Raising
it only takes more memory."""
_MOST_WORDS_BEFORE = 2
"""The most words of Whisper's free reading that may stand before the phrase. Each word more can add
one more beam search."""
_MOST_TOKENS_BEFORE = 4
"""The most tokens that those words may have together. Raising it allows longer words."""
_LIMITS = SearchLimits(width=3, beam=10.0)
"""The limits of each beam search for the phrase. Raising them tries more spellings."""


class Verifier:
    """Judges whether a short recording holds a phrase, alone or among other words.

    Args:
        network: Whisper's encoder and decoder.
        prompt: The tokens before every text.
        language: The code of the language in which the phrases are written.
        regressions: The calibration. It weighs the results of `measures`, and the spotter's
            confidence under the name `spotter`.
    """

    def __init__(
        self,
        network: Network,
        prompt: Sequence[int],
        language: str,
        regressions: Sequence[Regression],
    ) -> None:
        self.network, self.prompt, self.language = network, prompt, language
        self.calibrator = Calibrator(regressions)
        self.automaton = cache(self._automaton_of)

    def after(self, spotting: SpotterDriver) -> "Verifying":
        """Wrap a spotter, so that each word that it finds is verified."""
        return Verifying(spotting, self)

    def confidence(self, word: Word, samples: np.ndarray) -> float:
        """The probability that the spotter's `word` was said in `(samples,)` at `RATE`."""
        measures = self.measures(word.text, samples)
        if measures is None:
            return 0.0
        return self.calibrator.confidence(measures | {"spotter": word.confidence})

    def measures(self, phrase: str, samples: np.ndarray) -> dict[str, float] | None:
        """How well a phrase fits `(samples,)` at `RATE`, at its best place and spelling.

        Returns:
            None if the samples are only noise or no spelling was found, and otherwise two measures
            in nats. `gop` is the sum of how far each token, and the end, lies below Whisper's best
            token; higher is worse. `llr` is how much likelier the phrase's tokens, without
            punctuation, are here than in silence; higher is better.
        """
        automaton, sound = self.automaton(phrase), excerpt_of(samples)
        if sound.is_only_noise:
            return None  # The spotter has faint candidates in steady noise too.
        scorer = self.network.scorer([sound.samples], self.prompt)
        most = _MOST_TOKENS_BEFORE + len(phrase.encode()) + 2
        searches = [BeamSearch(automaton, _LIMITS, most, lead) for lead in self._leads(scorer)]
        run_searches(lambda rows: {0: self._with_open_end(scorer(rows)[0])}, [searches])
        texts = [text for search in searches for text in search.results()]
        if not texts:
            return None
        # Each token before the phrase costs one nat.
        found = max(texts, key=lambda text: text.score - text.lead)
        readings = automaton.alphabet.readings
        places = range(found.lead, len(found.tokens))
        spoken = [place for place in places if readings[found.tokens[place]][0]]
        prior = np.array(self.network.in_silence([found.tokens], self.prompt)[0])
        own, best = np.array(found.log_probabilities).T
        return {
            "gop": float((best - own).sum()),
            "llr": float((own - prior)[spoken].sum()),
        }

    def _leads(self, scorer: TokenScorer) -> list[tuple[int, ...]]:
        """The tokens that may stand before the phrase: none, or the free reading's first words."""
        alphabet = self.network.alphabet
        run_searches(scorer, [[free := FreeSearch(alphabet, _MOST_TOKENS_BEFORE + 1)]])
        tokens = free.found.tokens
        ends = [n for n in range(1, len(tokens)) if alphabet.begins_word(tokens[n])]
        return [tokens[:end] for end in [0, *ends[:_MOST_WORDS_BEFORE]]]

    def _with_open_end(self, scores: np.ndarray) -> np.ndarray:
        """Let a text end wherever its last word is complete, since speech may follow the phrase.

        In the `(rows, tokens + 1)` scores, the end gets the score of the best token that begins a
        new word or is punctuation, if that is higher than its own.
        """
        new_word = scores[:, :-1].max(1, initial=-np.inf, where=self.network.alphabet.after_a_word)
        return np.column_stack([scores[:, :-1], np.maximum(scores[:, -1], new_word)])

    def _automaton_of(self, phrase: str) -> TokenAutomaton:
        grammar = BaseGrammar.of_phrases([spoken_form(phrase) or phrase], f"the word {phrase!r}")
        return TokenAutomaton.of(grammar, self.network.alphabet, self.language)


class Verifying:
    """A `Finder` that gives each of a spotter's words the confidence of a `Verifier`."""

    def __init__(self, spotting: SpotterDriver, verifier: Verifier) -> None:
        self.spotting, self.verifier, self.rate = spotting, verifier, spotting.layout.sample_rate
        self.partial, self.wanted = spotting.partial, spotting.wanted
        self.kept, self.dropped = np.zeros(0, np.float32), 0
        """`kept` holds the latest samples, and `dropped` counts the samples before them."""
        self.last_sure = Word("", -math.inf, -math.inf, 0.0)
        """The latest word that was verified with a confidence of at least 0.5."""

    @property
    def done(self) -> int:
        return self.spotting.done

    def push(self, samples: np.ndarray) -> list[Word]:
        return self._verified(samples, self.spotting.push(samples))

    def finish(self, samples: np.ndarray) -> list[Word]:
        return self._verified(samples, self.spotting.finish(samples))

    def _verified(self, samples: np.ndarray, candidates: list[Word]) -> list[Word]:
        """Keep the new `samples`, and verify the `candidates` that the spotter found with them."""
        too_old = max(len(self.kept) - _KEPT_SECONDS * self.rate, 0)
        self.kept = np.concatenate([self.kept[too_old:], samples])
        self.dropped += too_old
        found = []
        for word in candidates:
            # The spotter reports a doubtful word again when more audio makes it surer. If Whisper
            # has already confirmed that word, the repeat is dropped.
            last = self.last_sure
            is_repeat = word.text == last.text and word.start < (last.start + last.end) / 2
            if word.confidence < LEAST_CONFIDENCE or is_repeat:
                continue
            clip = cut_out(word, self.kept, self.rate, self.dropped)
            found.append(replace(word, confidence=self.verifier.confidence(word, clip)))
            if found[-1].confidence >= 0.5:
                self.last_sure = word
        return found


def cut_out(word: Word, samples: np.ndarray, rate: int, dropped: int = 0) -> np.ndarray:
    """The samples of a word with `_MARGIN_SECONDS` on each side, resampled to `RATE`.

    Args:
        word: The word, with its times in seconds from the start of the recording.
        samples: `(samples,)` of the recording, which may lack its beginning.
        rate: The sample rate of `samples`, in hertz.
        dropped: How many samples of the recording came before `samples`.
    """
    times = word.start - _MARGIN_SECONDS, word.end + _MARGIN_SECONDS
    first, last = (max(round(time * rate) - dropped, 0) for time in times)
    return Resampler(rate, RATE).finish(samples[first:last])
