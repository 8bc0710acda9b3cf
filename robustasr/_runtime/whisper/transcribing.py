"""Recognising a grammar's sentence in a recording with Whisper, and measuring how sure it is."""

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
"""The fraction of a text's log probability in silence that is subtracted from its score, since that
part reflects the network's habits and not the audio. Raising it favours unusual wording."""
_RESCORED = 8
"""How many of the beam search's best texts are rescored with their priors, unless `n_best` is
larger. Raising it lets a text from further down win, and takes more time."""
_RIVALS = 3
"""The most whole sentences that a refusal names as candidates. Raising it names more."""
_NO_SPEECH = math.log(0.6)
"""`free_text` returns nothing if the log probability of the no-speech token is above this
threshold, which Whisper's authors also use. Raising it transcribes more doubtful recordings."""


class SearchOptions(NamedTuple):
    """The settings of the search with Whisper. An exported file stores them as metadata."""

    prompt: Sequence[int]
    """The tokens before every text, which name its language."""
    rows: int
    """The most texts that the beam search keeps."""
    beam: float
    """A text is dropped once its score lies this many nats below the best."""
    ignored: Sequence[str]
    """Phrases that may stand before a sentence, such as a wake word."""
    compares: bool
    """Whether each sentence is compared with the free reading. It is false for a model file whose
    calibration does not weigh the measures of that comparison."""


class Transcriber:
    """Finds the sentences of a grammar in recordings.

    Every word gets the measures that the module `attention` defines, and `no_speech`: the network's
    probability that the recording holds no speech. With `options.compares`, it also gets the fields
    of a `Difference`, and these:

        differs   1 if the sentence differs from the free reading anywhere, and otherwise 0.
        share     The probability of the sentence's meaning among the best sentences, from 0 to 1.
        count     The number of words in the sentence.

    Args:
        network: Whisper's encoder and decoder.
        options: The settings of the search.
        automaton: The sentences that may be found.
        grammar: The grammar of those sentences, which tells whether two of them mean the same.
            Without one, `share` is always 1.
    """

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
        """A copy that also ignores these phrases before a sentence."""
        options = self.options._replace(ignored=[*self.options.ignored, *phrases])
        return Transcriber(self.network, options, self.automaton, self.grammar)

    def stretch(self, samples: np.ndarray, offset: float, _: bool) -> list[Hypothesis]:
        """Decode part of a stream for a `Segmenter`: a sentence or its beginning, or an empty list.

        `samples` begins at `offset` seconds. The third argument says whether the speech may go on.
        It is not used, since an incomplete sentence is always allowed here.
        """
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
        """The best sentence for each recording of a batch; without words if none was found.

        A filled pause or one of the ignored phrases may stand before the sentence.

        Given less than its 30 s window, Whisper may miss the end of the speech and repeat words. So
        a recording is decoded again with the whole window if the last word of its text also occurs
        earlier, if nothing was found, or if its free reading repeats itself.

        Args:
            sounds: The recordings.
            n_best: If more than 1, up to this many texts are listed as alternatives. The beam
                widens with it.
            unfinished: Whether the result may be only the beginning of a sentence.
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
        """Decode a batch once: search, rescore, and give the words their times and measures.

        If a recording's free reading begins with something to ignore, that recording is searched
        again with those tokens as the `lead`. A hypothesis has no words if nothing was found, or if
        the free reading repeats itself and `whole_window` is false.
        """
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
        """The free reading's first tokens, if they are filled pauses or an ignored phrase.

        The result is empty if they are only punctuation, or if the best sentence begins with them.
        """
        pieces = self.automaton.alphabet.pieces
        lead = free.tokens[: ignored_tokens(free.tokens, pieces, self.options.ignored)]
        has_letters = any(self.automaton.alphabet.readings[token][0] for token in lead)
        is_in_grammar = found and found[0].tokens[: len(lead)] == lead
        return lead if has_letters and not is_in_grammar else ()

    def _add_comparisons(self, words: list[Span], ranked: list[Reading], free: Reading) -> None:
        """Add to each word the measures of the comparison with the free reading.

        `ranked` has the texts, best first, and `words` are the words of the best. If several
        differences fall on one word, it gets the one with the highest `ratio`.
        """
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
        """The total probability of the sentences in `ranked` that mean the same as the best one.

        Two sentences mean the same if they differ only inside `<ANY>`, or if they have the same
        intent and the same values, of which there must be at least one.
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
        """The free reading of `(samples,)` in Whisper's spelling; empty if there is no speech."""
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
        """The limit on a text's tokens: 20, and one per frame, up to the decoder's maximum.

        The limit is generous because some scripts take three tokens for a letter.
        """
        return min(20 + len(sound.snr), self.network.facts.most_tokens)

    def _rescored(self, texts: Sequence[Found], free: Found) -> tuple[list[Reading], Reading]:
        """Subtract part of each text's prior from its score, and sort the texts, best first.

        Returns those texts and the free reading, each with its log probabilities in silence.
        """
        tokens = [each.tokens for each in (*texts, free)]
        *priors, free_prior = self.network.in_silence(tokens, self.options.prompt)
        scored = [
            Reading(each._replace(score=each.score - _PRIOR_WEIGHT * sum(prior)), prior)
            for each, prior in zip(texts, priors, strict=True)
        ]
        return sorted(scored, key=lambda each: -each.found.score), Reading(free, free_prior)

    def _alternatives(self, texts: Sequence[Found]) -> list[Alternative]:
        """The words of each text, with the softmax of the scores as their probabilities."""
        scores = np.array([each.score for each in texts])
        shares = np.exp(scores - np.logaddexp.reduce(scores, initial=-np.inf))
        said = (" ".join(word for word, *_ in spoken_words(each, self.automaton)) for each in texts)
        return list(map(Alternative, said, shares.tolist()))
