"""N-gram language models: estimating one, scoring with it, and turning it into an automaton."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Self

from robustasr.data.spelling import Spellings
from robustasr.data.text import read_text
from robustasr.errors import InputError, check_range
from robustasr.language import arpa
from robustasr.language.arpa import Ngram
from robustasr.language.automaton import NO_WORD, Arc, Automaton

START, END = "<s>", "</s>"
_NEVER = -99.0
_NO_WORDS = (START, END, "<unk>")


class LanguageModel:
    """How likely each word is after the one or two before it.

    Args:
        text: The model in the ARPA format. `estimate` and `read` are the usual ways to get one.
        source: What error messages call it.

    Examples:
        >>> model = LanguageModel.estimate(["go left", "go right", "stop"], order=2)
        >>> model.log_probability("go left") > model.log_probability("left go")
        True
    """

    def __init__(self, text: str, source: object = "the language model") -> None:
        self.source = source
        marks = {mark.upper(): mark for mark in _NO_WORDS}
        self._table = {
            tuple(marks.get(word, word) for word in ngram): values
            for ngram, values in arpa.parse(text, source).items()
        }
        self.order = max(map(len, self._table), default=1)

    @classmethod
    def read(cls, path: str | Path, encoding: str | None = None) -> Self:
        """Read an ARPA file."""
        return cls(read_text(Path(path), encoding), path)

    @classmethod
    def estimate(cls, texts: Iterable[str], order: int = 3, words: Iterable[str] = ()) -> Self:
        """Estimate a model with interpolated Kneser-Ney smoothing.

        Args:
            texts: Sentences, with spaces between their words.
            order: 2 for bigrams, or 3 for trigrams.
            words: Further words, which get the probability that smoothing leaves for them.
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
        return arpa.write(self._table)

    @property
    def words(self) -> list[str]:
        """Its vocabulary."""
        return [ngram[0] for ngram in self._table if len(ngram) == 1 and ngram[0] not in _NO_WORDS]

    def with_words(self, words: Iterable[str]) -> Self:
        """Make a copy that knows more words, each as likely as the median of those it has."""
        usual = statistics.median(self._table[word,][0] for word in self.words)
        new = {(word,): (usual, 0.0) for word in words if " " not in word}
        return type(self)(arpa.write(new | self._table), self.source)

    def log_probability(self, text: str) -> float:
        """The natural log of the probability of a sentence; -inf if it has an unknown word."""
        words, total = (START, *text.split(), END), 0.0
        for last in range(1, len(words)):
            ngram = words[max(last + 1 - self.order, 0) : last + 1]
            while ngram and ngram not in self._table:
                total, ngram = total + self._backoff(ngram[:-1]), ngram[1:]
            total += self._table[ngram][0] if ngram else -math.inf
        return total * math.log(10)

    def automaton(self, words: Sequence[str]) -> Automaton:
        """A node for each history, over the labels of a vocabulary. Other words are left out.

        Backing off is an arc without a word, which a path may take even where the longer n-gram
        exists. That is the usual approximation.
        """
        spellings, index = Spellings(words), {word: n for n, word in enumerate(words)}
        labels = {word: index[found] for word in self.words if (found := spellings.find(word))}
        if not labels:
            raise InputError(f"{self.source}: has no word of the model's vocabulary")
        histories = dict.fromkeys([(START,), (), *(ngram[:-1] for ngram in self._table)])
        nodes = {history: node for node, history in enumerate(histories)}
        arcs: list[Arc] = []

        def add(source: Ngram, label: int, weight: float, target: Ngram) -> None:
            while target not in nodes:
                weight, target = weight + self._backoff(target), target[1:]
            if weight > _NEVER:
                arcs.append((nodes[source], nodes[target], label, weight * math.log(10)))

        for history in filter(None, nodes):
            add(history, NO_WORD, self._backoff(history), history[1:])
        for ngram, (weight, _) in self._table.items():
            if ngram[-1] in labels:
                add(ngram[:-1], labels[ngram[-1]], weight, ngram[len(ngram) == self.order :])
        never = -math.inf if (END,) in self._table else 0.0
        final = (self._table.get((*history, END), [never])[0] for history in nodes)
        return Automaton.of(arcs, (weight * math.log(10) for weight in final))

    def _backoff(self, history: Ngram) -> float:
        return self._table.get(history, (0.0, 0.0))[1]


def _counts(texts: Iterable[str], order: int) -> list[Counter[Ngram]]:
    """For each length: how often an n-gram occurs, or below the longest, after how many words."""
    counts = defaultdict[int, Counter[Ngram]](Counter)
    for text in texts:
        words = (START, *text.split(), END)
        for last in range(1, len(words)):
            ngram = words[max(last + 1 - order, 0) : last + 1]
            counts[len(ngram)][ngram] += 1
    for size in range(order, 1, -1):
        counts[size - 1].update(ngram[1:] for ngram in counts[size])
    return [counts[size] for size in range(1, order + 1)]
