"""From sounds to hypotheses, for a model that scores tokens."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..calibrator import audibility
from ..language.grammar import BaseGrammar
from ..language.numbers import as_numerals
from ..results import Alternative, Hypothesis, Span
from .attention import spoken_words, timed_words, token_starts
from .differences import Difference, Reading, differences, ignored_tokens, runs_on
from .excerpt import Excerpt, excerpt_of
from .network import Network
from .token_search import BeamSearch, Found, FreeSearch, SearchLimits, run_searches
from .tokens import TokenAutomaton

_PRIOR_WEIGHT = 0.2
"""This share of a text's log probability in silence is taken off: it is habit, and not hearing."""
_RESCORED = 8
_RIVALS = 3
"""How many sentences a refusal names."""
_NO_SPEECH = math.log(0.6)
"""Above this, Whisper's authors take a recording for silence."""


class SearchOptions(NamedTuple):
    """How a model of `whisper` searches. An exported file has them as metadata."""

    prompt: Sequence[int]
    """The tokens before every text, which name its language."""
    rows: int
    """The most texts that the beam search keeps."""
    beam: float
    """A text is dropped once its score lies this many nats below the best."""
    ignored: Sequence[str]
    """Phrases that may stand before a sentence, such as a wake word."""
    compares: bool
    """Whether sentences are compared with a free reading. Earlier models' weights lack that."""


class Transcriber:
    """Finds the sentences of a grammar, which `automaton` holds as tokens."""

    def __init__(
        self,
        network: Network,
        options: SearchOptions,
        automaton: TokenAutomaton,
        grammar: BaseGrammar | None,
    ) -> None:
        self.network, self.options = network, options
        self.automaton, self.grammar = automaton, grammar

    def ignoring(self, phrases: Sequence[str]) -> "Transcriber":
        """A copy for which these phrases too may stand before a sentence."""
        options = self.options._replace(ignored=[*self.options.ignored, *phrases])
        return Transcriber(self.network, options, self.automaton, self.grammar)

    def stretch(self, samples: np.ndarray, offset: float, _: bool) -> list[Hypothesis]:
        """What a `Segmenter` asks for: the sentence, or its beginning, in a part of a stream."""
        sound = excerpt_of(samples, offset)
        if sound.is_only_noise:
            return []
        return [each for each in self.hypotheses([sound], unfinished=True) if each.words]

    def hypotheses(
        self,
        sounds: Sequence[Excerpt],
        n_best: int = 1,
        unfinished: bool = False,
    ) -> list[Hypothesis]:
        """One for each of a batch. With `unfinished`, it may be the beginning of a sentence.

        A hesitation or one of the ignored phrases may stand before the sentence.
        Given less than its 30 s, Whisper may miss the end and say words again. So a text whose
        last word came before is decoded once more, with the whole window. So is a recording of
        which nothing is found, or whose free reading runs on.
        """
        limits = SearchLimits(
            max(self.options.rows, n_best), self.options.beam * n_best, unfinished
        )
        found = self._search(sounds, n_best, limits, False)
        for item, each in enumerate(found):
            words = [word.text for word in each.words]
            gave_up = not words and each.finished
            if gave_up or (words and words[-1] in words[:-1]):
                (found[item],) = self._search(
                    [sounds[item]], n_best, limits._replace(patience=3), True
                )
        return found

    def _search(
        self,
        sounds: Sequence[Excerpt],
        n_best: int,
        limits: SearchLimits,
        whole_window: bool,
        lead: Sequence[int] = (),
    ) -> list[Hypothesis]:
        recordings, hypotheses = [sound.samples for sound in sounds], []
        scorer = self.network.scorer(recordings, self.options.prompt, whole_window)
        sizes = list(map(self._most_tokens, sounds))
        beams = [BeamSearch(self.automaton, limits, size, lead) for size in sizes]
        frees = [FreeSearch(self.automaton.alphabet, size) for size in sizes]
        run_searches(
            scorer,
            [own if self.options.compares else own[:1] for own in zip(beams, frees, strict=True)],
        )
        for item, (sound, beam, free) in enumerate(zip(sounds, beams, frees, strict=True)):
            found = beam.results()[: max(n_best, _RESCORED)]
            if not lead and (before := self._lead(found, free.found)):
                hypotheses += self._search([sound], n_best, limits, whole_window, before)
                continue
            if not found or (
                not whole_window and runs_on(found[0], free.found, self.automaton.alphabet.pieces)
            ):
                hypotheses.append(Hypothesis([]))
                continue
            ranked, free_reading = self._rescored(found, free.found)
            best, prior = ranked[0]
            starts = token_starts(scorer.attention(item, best.tokens, len(sound.snr)))
            words = timed_words(best, self.automaton, starts, prior, sound.snr, sound.start)
            for word in words:
                word.measures["no_speech"] = math.exp(scorer.no_speech[item])
            if self.options.compares:
                self._add_comparisons(words, ranked, free_reading)
            texts = [each.found for each in ranked]
            listed = self._alternatives(texts[:n_best] if n_best > 1 else [])
            rivals = self._alternatives([each for each in texts if each.finished][:_RIVALS])
            hypotheses.append(Hypothesis(words, listed, best.finished, rivals))
        return hypotheses

    def _lead(self, found: Sequence[Found], free: Found) -> Sequence[int]:
        """The tokens that the free reading has before the sentence, if they are to be ignored."""
        pieces = self.automaton.alphabet.pieces
        lead = free.tokens[: ignored_tokens(free.tokens, pieces, self.options.ignored)]
        has_letters = any(self.automaton.alphabet.readings[token][0] for token in lead)
        is_in_grammar = found and found[0].tokens[: len(lead)] == lead
        return lead if has_letters and not is_in_grammar else ()

    def _add_comparisons(self, words: list[Span], ranked: list[Reading], free: Reading) -> None:
        """Give each word the measures of its greatest difference, and the sentence's share."""
        ends = [end for *_, end in spoken_words(ranked[0].found, self.automaton)]
        found = differences(
            ranked[0], free, self.automaton.alphabet.pieces, self.automaton.language
        )
        at_word = {
            min(bisect_right(ends, token), len(words) - 1): difference
            for token, difference in sorted(found, key=lambda pair: pair[1].ratio)
        }
        share = self._share([each.found for each in ranked])
        for number, word in enumerate(words):
            word.measures.update(at_word.get(number, Difference())._asdict())
            word.measures.update(share=share, count=len(words), differs=bool(at_word))

    def _share(self, ranked: Sequence[Found]) -> float:
        """The probability that the best text, and none of its rivals, has the right meaning.

        Two sentences mean the same if only `<ANY>` parts them, or if they give the same values.
        """
        if not ranked[0].finished or self.grammar is None:
            return 1.0
        grammar, language = self.grammar, self.automaton.language
        sentences = self._alternatives([each for each in ranked if each.finished])
        fixed = [as_numerals(grammar.fixed_words(each.text), language) for each in sentences]
        meant = [grammar.meaning(each.text, language) for each in sentences]
        return sum(
            each.probability
            for each, words, own in zip(sentences, fixed, meant, strict=True)
            if words == fixed[0]
            or (own.values and (own.intent, own.values) == (meant[0].intent, meant[0].values))
        )

    def free_text(self, samples: np.ndarray) -> str:
        """What was said, in Whisper's own spelling; nothing if it hears no speech."""
        sound = excerpt_of(samples)
        if audibility(float(sound.snr.max())) < 0.5:
            return ""
        scorer = self.network.scorer([sound.samples], self.options.prompt, whole_window=True)
        if scorer.no_speech[0] > _NO_SPEECH:
            return ""
        alphabet = self.automaton.alphabet
        run_searches(scorer, [[free := FreeSearch(alphabet, self._most_tokens(sound))]])
        pieces = (alphabet.pieces[token] for token in free.found.tokens)
        return " ".join(b"".join(pieces).decode(errors="replace").split())

    def _most_tokens(self, sound: Excerpt) -> int:
        """Some scripts take three tokens for a letter."""
        return min(20 + len(sound.snr), self.network.facts.most_tokens)

    def _rescored(self, texts: Sequence[Found], free: Found) -> tuple[list[Reading], Reading]:
        """The texts in their final order, and the free reading, each with its scores in silence."""
        tokens = [each.tokens for each in (*texts, free)]
        *priors, free_prior = self.network.in_silence(tokens, self.options.prompt)
        scored = [
            Reading(each._replace(score=each.score - _PRIOR_WEIGHT * sum(prior)), prior)
            for each, prior in zip(texts, priors, strict=True)
        ]
        return sorted(scored, key=lambda each: -each.found.score), Reading(free, free_prior)

    def _alternatives(self, texts: Sequence[Found]) -> list[Alternative]:
        scores = np.array([each.score for each in texts])
        shares = np.exp(scores - np.logaddexp.reduce(scores, initial=-np.inf))
        said = (" ".join(word for word, *_ in spoken_words(each, self.automaton)) for each in texts)
        return list(map(Alternative, said, shares.tolist()))
