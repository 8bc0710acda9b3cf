"""Whisper's second opinion on each candidate of the spotter of wake words."""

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
"""The spotter's less sure candidates are dropped unheard. Raising this saves work in talk."""
_MARGIN_SECONDS = 0.3
"""Whisper hears this much on each side. The spotter has always waited longer before it reports."""
_KEPT_SECONDS = 20
"""No candidate begins further back."""
_MOST_WORDS_BEFORE, _MOST_TOKENS_BEFORE = 2, 4
"""How much of Whisper's free reading may stand before the phrase."""
_LIMITS = SearchLimits(width=3, beam=10.0)


class Verifier:
    """Judges whether a short recording holds a phrase, alone or among other words.

    Args:
        network: Whisper's.
        prompt: The tokens before every text.
        language: The code of the language in which the phrases are written.
        regressions: They weigh the spotter's confidence together with Whisper's `measures`.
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
        """The finder that judges each word of a spotter."""
        return Verifying(spotting, self)

    def confidence(self, word: Word, samples: np.ndarray) -> float:
        """That the spotter's word is in these `(samples,)` at `RATE`."""
        measures = self.measures(word.text, samples)
        if measures is None:
            return 0.0
        return self.calibrator.confidence(measures | {"spotter": word.confidence})

    def measures(self, phrase: str, samples: np.ndarray) -> dict[str, float] | None:
        """How well the phrase fits, at its best place and in its best spelling, if it fits at all.

        Both measures are in nats. `gop` is how far the tokens lie below Whisper's favourites, and
        `llr` is how much likelier the phrase's own tokens are than in silence.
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
        """What may stand before the phrase: nothing, or the first words of a free reading."""
        alphabet = self.network.alphabet
        run_searches(scorer, [[free := FreeSearch(alphabet, _MOST_TOKENS_BEFORE + 1)]])
        tokens = free.found.tokens
        ends = [n for n in range(1, len(tokens)) if alphabet.begins_word(tokens[n])]
        return [tokens[:end] for end in [0, *ends[:_MOST_WORDS_BEFORE]]]

    def _with_open_end(self, scores: np.ndarray) -> np.ndarray:
        """The scores, in which a text may also end wherever a new word may begin."""
        new_word = scores[:, :-1].max(1, initial=-np.inf, where=self.network.alphabet.after_a_word)
        return np.column_stack([scores[:, :-1], np.maximum(scores[:, -1], new_word)])

    def _automaton_of(self, phrase: str) -> TokenAutomaton:
        grammar = BaseGrammar.of_phrases([spoken_form(phrase) or phrase], f"the word {phrase!r}")
        return TokenAutomaton.of(grammar, self.network.alphabet, self.language)


class Verifying:
    """A finder that gives the spotter's words the confidence of both opinions together."""

    def __init__(self, spotting: SpotterDriver, verifier: Verifier) -> None:
        self.spotting, self.verifier, self.rate = spotting, verifier, spotting.layout.sample_rate
        self.partial, self.wanted = spotting.partial, spotting.wanted
        self.kept, self.dropped = np.zeros(0, np.float32), 0
        """The latest samples, and how many came before them."""
        self.last_sure = Word("", -math.inf, -math.inf, 0.0)

    @property
    def done(self) -> int:
        return self.spotting.done

    def push(self, samples: np.ndarray) -> list[Word]:
        return self._verified(samples, self.spotting.push(samples))

    def finish(self, samples: np.ndarray) -> list[Word]:
        return self._verified(samples, self.spotting.finish(samples))

    def _verified(self, samples: np.ndarray, candidates: list[Word]) -> list[Word]:
        too_old = max(len(self.kept) - _KEPT_SECONDS * self.rate, 0)
        self.kept = np.concatenate([self.kept[too_old:], samples])
        self.dropped += too_old
        found = []
        for word in candidates:
            # The spotter gives a doubtful word again when it gets a better view of it.
            last = self.last_sure
            is_repeat = word.text == last.text and word.start < (last.start + last.end) / 2
            if word.confidence < LEAST_CONFIDENCE or is_repeat:
                continue
            around = cut_out(word, self.kept, self.rate, self.dropped)
            found.append(replace(word, confidence=self.verifier.confidence(word, around)))
            if found[-1].confidence >= 0.5:
                self.last_sure = word
        return found


def cut_out(word: Word, samples: np.ndarray, rate: int, dropped: int = 0) -> np.ndarray:
    """A word and its margins at `RATE`, from samples before which `dropped` others have come."""
    times = word.start - _MARGIN_SECONDS, word.end + _MARGIN_SECONDS
    first, last = (max(round(time * rate) - dropped, 0) for time in times)
    return Resampler(rate, RATE).finish(samples[first:last])
