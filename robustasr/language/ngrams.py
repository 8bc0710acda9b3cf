"""N-gram language models: estimating one, scoring with it, and turning it into an automaton."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from robustasr._runtime.language.automaton import NO_WORD, Automaton
from robustasr._runtime.language.spelling import Spellings
from robustasr.data.text import read_text
from robustasr.errors import InputError, check_range
from robustasr.language import arpa
from robustasr.language.arpa import END, NO_WORDS, START, Ngram
from robustasr.language.tables import ABSENT, Level, Rows

_NEVER = -99.0
"""The log10 probability that ARPA files give to what cannot occur."""
_MOST_KEPT = 2**26
"""The most characters of ARPA text that are kept as they were given. A longer text is written anew,
more compactly, to fit in a model file."""


class LanguageModel:
    """An n-gram language model: how likely each word is after the words before it.

    Args:
        text: The model in the ARPA format. `estimate` and `read` are the usual ways to get one.
        source: What error messages call the model, such as the name of its file.

    Raises:
        InputError: If the text is not a whole model in the ARPA format, or has too many n-grams.

    Examples:
        >>> model = LanguageModel.estimate(["go left", "go right", "stop"], order=2)
        >>> model.log_probability("go left") > model.log_probability("left go")
        True
    """

    def __init__(self, text: str, source: object = "the language model") -> None:
        self.source = source
        self._parsed = arpa.parse(text, source)
        self.order = len(self._parsed.levels) - 1

    @classmethod
    def read(cls, path: str | Path, encoding: str | None = None) -> Self:
        """Read an ARPA file.

        Raises:
            InputError: If the file cannot be read, is too large, or is not text in the encoding; or
                if it is not a whole ARPA model, or has too many n-grams.
        """
        return cls(read_text(Path(path), encoding), path)

    @classmethod
    def estimate(cls, texts: Iterable[str], order: int = 3, words: Iterable[str] = ()) -> Self:
        """Estimate a model with interpolated Kneser-Ney smoothing.

        Args:
            texts: Sentences, with spaces between their words.
            order: The length of the longest n-grams: 2 for bigrams, 3 for trigrams, and at most 6.
            words: Further words for the vocabulary, which the texts need not hold. A word that they
                lack gets the probability that smoothing leaves for unseen words.

        Raises:
            InputError: If `order` is outside 1 to 6, or there are no texts.
        """
        check_range("order", order, 1, 6)
        counts = _counts(texts, order)
        if not counts[0]:
            raise InputError("a language model needs at least one sentence")
        vocabulary = {(word,) for word in words} | counts[0].keys()
        probabilities: dict[Ngram, float] = {(): 1 / len(vocabulary)}
        spare: dict[Ngram, float] = {}
        for level in counts:
            times = Counter(level.values())
            discount = min(max(times[1] / max(times[1] + 2 * times[2], 1), 0.5), 0.9)
            totals, kinds = Counter[Ngram](), Counter(ngram[:-1] for ngram in level)
            for ngram, count in level.items():
                totals[ngram[:-1]] += count
            spare |= {before: discount * kinds[before] / total for before, total in totals.items()}
            for ngram in vocabulary if level is counts[0] else level:
                own = max(level[ngram] - discount, 0) / totals[ngram[:-1]]
                probabilities[ngram] = own + spare[ngram[:-1]] * probabilities[ngram[1:]]
        logs = {ngram: math.log10(value) for ngram, value in probabilities.items() if ngram}
        logs[(START,)] = _NEVER
        return cls(arpa.write({n: (logs[n], math.log10(spare.get(n, 1))) for n in logs}))

    @property
    def text(self) -> str:
        """The model in the ARPA format."""
        given = self._parsed.text
        return given if len(given) <= _MOST_KEPT else arpa.write(self._parsed.table())

    @property
    def words(self) -> list[str]:
        """The model's vocabulary."""
        names, numbers = list(self._parsed.numbers), self._parsed.levels[1].ngrams.rows[:, 0]
        return [names[number] for number in numbers.tolist() if number >= len(NO_WORDS)]

    def with_words(self, words: Iterable[str]) -> Self:
        """Make a copy that knows more words, each as likely as the median of those it has."""
        table = self._parsed.table()
        usual = statistics.median([table[word,][0] for word in self.words] or [0.0])
        new = {(word,): (usual, 0.0) for word in words if " " not in word}
        return type(self)(arpa.write(new | table), self.source)

    def log_probability(self, text: str) -> float:
        """The natural log of the probability of a sentence; -inf if it has an unknown word."""
        numbers, levels, _ = self._parsed
        # A no-break space separates words like any space, unless the model has a word with one in
        # it.
        words = [
            w for part in text.split(" ") for w in ([part] if part in numbers else part.split())
        ]
        row, total = np.array([[numbers.get(w, ABSENT) for w in (START, *words, END)]]), 0.0
        for end in range(2, row.size + 1):
            for size in range(min(self.order, end), 0, -1):
                ngram = row[:, end - size : end]
                if (place := levels[size].ngrams.find(ngram)[0]) != ABSENT:
                    total += levels[size].probabilities[place]
                    break
                total += levels[size - 1].backoff(ngram[:, :-1])[0]
            else:
                return -math.inf
        return float(total) * math.log(10)

    def automaton(self, words: Sequence[str]) -> Automaton:
        """Compile the model into an automaton with a node for each history.

        Its labels index `words`, and the model's other words are left out. Backing off is an arc
        without a word, which a path may take even where the longer n-gram exists. That is the usual
        approximation.
        """
        numbers, levels, _ = self._parsed
        spellings, index = Spellings(words), {word: n for n, word in enumerate(words)}
        labels = np.full(len(numbers), NO_WORD)
        for word in self.words:
            labels[numbers[word]] = index.get(spellings.find(word) or "", NO_WORD)
        if (labels == NO_WORD).all():
            raise InputError(f"{self.source}: has no word of the model's vocabulary")
        histories = _Histories(levels, labels != NO_WORD, numbers[START])
        has_end = levels[1].ngrams.find(np.array([[numbers[END]]]))[0] != ABSENT
        arcs, final = [], np.full(histories.count, -math.inf if has_end else 0.0)
        for size, (rows, nodes) in enumerate(zip(histories.rows, histories.nodes, strict=True)):
            if size:
                targets, cost = histories.longest(rows.rows[:, 1:])
                weights = levels[size].backoff(rows.rows) + cost
                arcs.append((nodes, targets, np.full_like(nodes, NO_WORD), weights))
        for size, level in enumerate(levels[1:], 1):
            ngrams, weights = level.ngrams.rows, level.probabilities
            sources = histories.nodes_of(ngrams[:, :-1])
            ends = (sources != ABSENT) & (ngrams[:, -1] == numbers[END])
            final[sources[ends]] = weights[ends]
            kept = (sources != ABSENT) & (labels[ngrams[:, -1]] != NO_WORD)
            targets, cost = histories.longest(ngrams[kept, int(size == self.order) :])
            arcs.append((sources[kept], targets, labels[ngrams[kept, -1]], weights[kept] + cost))
        *columns, weights = map(np.concatenate, zip(*arcs, strict=True))
        sources, targets, said = (column[weights > _NEVER] for column in columns)
        scale = math.log(10)
        return Automaton(sources, targets, said, weights[weights > _NEVER] * scale, final * scale)


class _Histories:
    """The nodes of a model's automaton: each run of `known` words that some n-gram continues."""

    def __init__(self, levels: list[Level], known: np.ndarray, start: int) -> None:
        self._levels, known = levels, known | (np.arange(len(known)) == start)
        runs = [level.ngrams.rows[:, :-1] for level in levels[1:]] + [np.zeros((0, 1), int)]
        runs[:2] = np.zeros((1, 0), int), np.append(runs[1], [[start]], 0)
        self.rows = [Rows(run[known[run].all(1)]) for run in runs[: max(len(levels) - 1, 2)]]
        """The histories of each length, from length zero up."""
        bounds = np.cumsum([0, *(len(each.rows) for each in self.rows)])
        self.count, nodes = int(bounds[-1]), np.arange(bounds[-1])
        # The history of the sentence's start, which comes second here, must be node zero.
        nodes[:2] = 1, 0
        self.nodes = np.split(nodes, bounds[1:-1])

    def nodes_of(self, runs: np.ndarray) -> np.ndarray:
        """The node of each run of words, or `ABSENT` if the run is no history."""
        size = runs.shape[1]
        return np.append(self.nodes[size], ABSENT)[self.rows[size].find(runs)]

    def longest(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node of the longest history that ends each run, and the cost of backing off to it."""
        nodes, cost = self.nodes_of(runs), np.zeros(len(runs))
        if (lacking := nodes == ABSENT).any():
            nodes[lacking], cost[lacking] = self.longest(runs[lacking, 1:])
            cost[lacking] += self._levels[runs.shape[1]].backoff(runs[lacking])
        return nodes, cost


def _counts(texts: Iterable[str], order: int) -> list[Counter[Ngram]]:
    """Count the n-grams of each length, as Kneser-Ney smoothing needs them.

    The longest n-grams count their occurrences. Shorter ones count the different words that precede
    them.
    """
    counts = defaultdict[int, Counter[Ngram]](Counter)
    for text in texts:
        words = (START, *text.split(), END)
        for last in range(1, len(words)):
            ngram = words[max(last + 1 - order, 0) : last + 1]
            counts[len(ngram)][ngram] += 1
    for size in range(order, 1, -1):
        counts[size - 1].update(ngram[1:] for ngram in counts[size])
    return [counts[size] for size in range(1, order + 1)]
