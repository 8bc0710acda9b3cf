"""Words from the output of a network that was trained with CTC."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from robustasr._batching import length_buckets
from robustasr._runtime.calibrator import sentence
from robustasr._runtime.language.automaton import Automaton
from robustasr._runtime.language.spelling import bare_words
from robustasr._runtime.results import Alternative, Result, Word
from robustasr._tensor import padding_mask, resolve_lengths
from robustasr.decoding.ctc_tokens import CTCTokens, Spelling
from robustasr.decoding.graph import Graph
from robustasr.decoding.search import Path, Search, Settings
from robustasr.errors import InputError, check_range, listed
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.language.grammar import check_one_language

_MOST_SPELLINGS = 2**16
"""About how many spellings all the words may have together. Each word gets an equal part, but from
4 to 256, and keeps its shortest. Raising it gives a large vocabulary more spellings, and a larger
graph."""
_GROUP_SCORES = 2**17
"""A batch is decoded in groups of about this many log probabilities. Raising it gives fewer groups,
which take more memory."""
_Said = tuple[str, int, int]
"""A word's text, its first frame, and the frame after its last."""


class CTCDecoder:
    """Finds the best words for `(B, T, tokens)` log probabilities, by a beam search on the CPU.

    Give at most one of `grammar`, `phrases` and `language_model`. With only a `lexicon`, any of its
    words may follow any other. With none of the four, decoding is greedy: the best token of each
    frame is taken.

    Args:
        tokens: The text of each column of the log probabilities: a list, or a dictionary from text
            to column or from column to text. Words may be separated by a token ("|", " " or
            "<space>"), by marks on the tokens ("▁no", "##le", "tab@@" or "le</w>"), or by nothing,
            as in Chinese.
        grammar: The sentences to choose among.
        phrases: The sentences to choose among, as a list of texts.
        lexicon: The tokens of each word. Words that the lexicon lacks are spelled with the tokens.
        language_model: An n-gram model, whose words are the vocabulary.
        language_weight: Multiplies the log probabilities of the language model, or the log weights
            of the grammar.
        insertion_penalty: The cost of each word, in nats. Raising it gives fewer words.
        beam: A path is dropped once its score lies this many nats below the best. Raising it makes
            the search slower and more exact.
        max_active: The most states that are kept at each frame. A graph with no more states than
            this is searched exactly, whatever the `beam`.
        frame_ms: The milliseconds from one frame to the next, which give the times of the words.
        blank: The column of CTC's blank.
        separator: The token between words. It is needed only if it is not one of the usual ones.

    Raises:
        InputError: If more than one of `grammar`, `phrases` and `language_model` is given, or
            `phrases` is a single string; if `beam` or `max_active` is out of range; if `tokens`
            does not give one text for each column, or `blank` or `separator` does not fit the
            tokens; if the tokens cannot spell a word; if the way that they mark words is not
            understood and no `lexicon` stands in for it; or if the graph is too large to search.

    Examples:
        >>> decoder = CTCDecoder(["-", "|", "n", "o", "f"], phrases=["on", "off"])
        >>> log_probs = torch.eye(5)[None, [3, 3, 4, 0, 4, 1]].mul(4).log_softmax(2)
        >>> (result,) = decoder(log_probs, n_best=2)
        >>> result.text, [each.text for each in result.alternatives]
        ('off', ['off', 'on'])
    """

    def __init__(
        self,
        tokens: Sequence[str] | Mapping[str, int] | Mapping[int, str],
        *,
        grammar: Grammar | None = None,
        phrases: Sequence[str] | None = None,
        lexicon: Lexicon | None = None,
        language_model: LanguageModel | None = None,
        language_weight: float = 1.0,
        insertion_penalty: float = 0.0,
        beam: float = 20.0,
        max_active: int = 2000,
        frame_ms: float = 20.0,
        blank: int = 0,
        separator: str | None = None,
    ) -> None:
        check_one_language(grammar, phrases, language_model)
        check_range("beam", beam, 1e-3, math.inf)
        check_range("max_active", max_active, 1, 2**24)
        self._tokens, self._seconds = CTCTokens(tokens, blank, separator), frame_ms / 1000
        self._grammar = grammar if phrases is None else Grammar.of_phrases(phrases)
        self._search: Search | None = None
        if self._grammar is not None:
            self._words = [*{w: 0 for text in self._grammar.texts for w in bare_words(text)}]
            automaton = self._grammar.automaton(self._words)
        elif language_model is not None:
            self._words = [*language_model.words]
            automaton = language_model.automaton(self._words)
        elif lexicon is not None:
            self._words, automaton = [*lexicon], Automaton.loop(len(lexicon))
        else:
            self._tokens.check_pieces()
            return
        vocabulary = self._tokens.vocabulary(spellings(self._tokens, self._words, lexicon))
        # `Graph` charges log 2 after each word for the choice between a pause and none. In CTC that
        # choice is free, so the penalty gives the charge back.
        settings = Settings(language_weight, insertion_penalty - math.log(2), beam, max_active)
        self._search = Search(Graph(automaton, vocabulary, 3), self._tokens.topology, settings)

    def __call__(
        self,
        log_probs: Tensor | np.ndarray,
        lengths: Tensor | np.ndarray | None = None,
        *,
        n_best: int = 1,
    ) -> list[Result]:
        """Decode a batch.

        Args:
            log_probs: `(B, T, tokens)` log probabilities, as a tensor on any device or an array.
            lengths: `(B,)`, the number of frames of each item. By default, every item has `T`.
            n_best: If more than 1, each result lists up to this many texts as `alternatives`,
                including the best one. At most 1,000.

        Returns:
            A result for each item. Its text is empty if no sentence fits. A word's confidence is
            the geometric mean of its tokens' probabilities. The confidence is not calibrated, and
            no result is refused for a low one.

        Raises:
            InputError: If `log_probs` is not an array of numbers of that shape, or holds NaN or
                +inf outside the padding; if `lengths` is not `B` integers from 0 to `T`; or if
                `n_best` is out of range, or is more than 1 for a greedy decoder.
        """
        check_range("n_best", n_best, 1, 1000)
        log_probs = _as_tensor("log_probs", log_probs)
        lengths = None if lengths is None else _as_tensor("lengths", lengths)
        if log_probs.ndim != 3 or log_probs.shape[2] != len(self._tokens.texts):
            raise InputError(
                f"log_probs must be (B, T, {len(self._tokens.texts)}), not {tuple(log_probs.shape)}"
            )
        if self._search is None and n_best > 1:
            raise InputError("alternatives need a grammar, phrases, a dictionary or n-grams")
        lengths = resolve_lengths(log_probs, lengths).cpu()
        log_probs, sizes = log_probs.detach().float().cpu(), lengths.tolist()
        is_number = (log_probs.amax(2) < math.inf) | padding_mask(lengths, log_probs.shape[1])
        if spoiled := (~is_number.all(1)).nonzero()[:, 0].tolist():
            raise InputError(f"the log_probs of item {listed(spoiled)} hold NaN or +inf")
        results: dict[int, Result] = {}
        with torch.device("cpu"):
            for items in length_buckets(sizes, 20, _GROUP_SCORES // log_probs.shape[2]):
                group = log_probs[items, : sizes[items[0]]]
                results |= zip(items, self._decode(group, lengths[items], n_best), strict=True)
        return [results[item] for item in range(len(sizes))]

    def _decode(self, log_probs: Tensor, lengths: Tensor, n_best: int) -> list[Result]:
        """Decode one group of items, greedily or by the search."""
        sizes = lengths.tolist()
        if self._search is None:
            best = log_probs.argmax(2)
            rows = zip(best.tolist(), sizes, strict=True)
            said = [self._tokens.words(row[:size]) for row, size in rows]
            return self._results(log_probs, sizes, best, said)
        # `state_scores` adds a frame of silence to each item, which is dropped again below.
        scores = self._tokens.state_scores(log_probs, lengths)
        found = self._search.each_paths(scores, [size + 1 for size in sizes], n_best)
        states = np.zeros(scores.shape[:2], np.int64)
        for row, paths in zip(states, found, strict=True):
            if paths:
                row[: len(paths[0].nodes)] = self._search.graph.states[paths[0].nodes]
        said = [self._said(paths[0]) if paths else [] for paths in found]
        results = self._results(log_probs, sizes, torch.from_numpy(states[:, :-1]), said)
        return [self._with_meaning(*each, n_best) for each in zip(results, found, strict=True)]

    def _said(self, path: Path) -> list[_Said]:
        return [(self._words[label], start, end) for label, start, end in path.words()]

    def _results(
        self, log_probs: Tensor, sizes: list[int], states: Tensor, said: list[list[_Said]]
    ) -> list[Result]:
        """Give each word its times and its confidence.

        `sizes` has the frames of each item, `states` the `(batch, frames)` best paths, and `said`
        the words on each path. A word ends with its last token that is not a blank or a space.
        """
        is_spoken = self._tokens.is_spoken(states).tolist()
        evidence, results = self._tokens.evidence(log_probs, states).tolist(), []
        for item, size in enumerate(sizes):
            words = []
            for text, start, end in said[item]:
                frames = range(start, min(end, size))
                last = next((n for n in reversed(frames) if is_spoken[item][n]), start)
                begins, ends = (round(frame * self._seconds, 6) for frame in (start, last + 1))
                words.append(
                    Word(text, begins, ends, confidence(evidence[item][start : frames.stop]))
                )
            results.append(sentence(words))
        return results

    def _with_meaning(self, result: Result, paths: list[Path], n_best: int) -> Result:
        """Add the grammar's tags and slots, and the alternatives if several are wanted."""
        if self._grammar is not None and result.text:
            result = replace(result, **self._grammar.meaning(result.text)._asdict())
        if n_best == 1:
            return result
        shares = torch.tensor([path.score for path in paths], dtype=torch.float64).softmax(0)
        texts = (" ".join(word[0] for word in self._said(path)) for path in paths)
        return replace(result, alternatives=[*map(Alternative, texts, shares.tolist())])


def _as_tensor(name: str, values: object) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        return torch.from_numpy(np.array(values))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor or an array of numbers") from None


def confidence(evidence: Sequence[float]) -> float:
    """A word's confidence: the geometric mean of the probabilities along its frames.

    `evidence` is the word's part of the result of `CTCTokens.evidence`. Frames that are NaN do not
    count, and the confidence is zero if no frame counts.
    """
    counted = [each for each in evidence if not math.isnan(each)]
    return math.exp(min(sum(counted) / len(counted), 0)) if counted else 0.0


def spellings(
    tokens: CTCTokens, words: Sequence[str], lexicon: Lexicon | None = None
) -> list[list[Spelling]]:
    """The ways to write each word with the tokens, taken from `lexicon` if that has the word.

    Raises:
        InputError: If any words have no spelling. The message lists them.
    """
    found: list[list[Spelling]] = []
    most = min(max(_MOST_SPELLINGS // max(len(words), 1), 4), 256)
    separators = {"|", *(tokens.texts[n] for n in tokens.spaces if n == tokens.separator)}
    for word in words:
        if lexicon is not None and word in lexicon:
            # The tokens may or may not carry stress marks, so both forms of an entry are tried.
            ways = (*lexicon.as_written(word), *lexicon[word])
            parts = (
                tuple(tokens.numbers.get(x, -1) for x in way if x not in separators) for way in ways
            )
            found.append([way for way in dict.fromkeys(parts) if way and -1 not in way])
        else:
            found.append(tokens.spellings(word, most))
    if unknown := [repr(word) for word, ways in zip(words, found, strict=True) if not ways]:
        raise InputError(f"the tokens cannot spell {listed(unknown, 20)}")
    return found
