"""Words from the output of a network that was trained with CTC."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.calibrator import sentence
from robustasr._runtime.language.automaton import Automaton
from robustasr._runtime.language.spelling import bare_words
from robustasr._runtime.results import Alternative, Result, Word
from robustasr._tensor import resolve_lengths
from robustasr.decoding.ctc_tokens import CTCTokens, Spelling
from robustasr.decoding.graph import Graph
from robustasr.decoding.search import Search, Settings
from robustasr.errors import InputError, check_range, listed
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.language.grammar import check_one_language

_MOST_SPELLINGS = 2**16
"""The words share about this many spellings. Each gets from 4 to 256, the shortest first."""


class CTCDecoder:
    """Finds the best words for `(B, T, tokens)` log probabilities, by a beam search on the host.

    Give at most one of `grammar`, `phrases` and `language_model`. With only a `lexicon`, any of
    its words may follow any other. With nothing, the best token of each frame is taken.

    Args:
        tokens: The text of each column, as a list or as a dictionary either way round. Words
            may be parted by a token ("|", " " or "<space>"), by marks on the tokens ("▁no",
            "##le", "tab@@" or "le</w>"), or by nothing, as in Chinese.
        grammar: The sentences to choose among.
        phrases: The same as a list.
        lexicon: The tokens of each word. Words that it lacks are spelled with the tokens.
        language_model: N-grams, whose words are the vocabulary.
        language_weight: Multiplies its log probabilities, and those of a grammar's weights.
        insertion_penalty: The cost of each word. More gives fewer words.
        beam: A path is dropped once its score lies this far below the best.
        max_active: How many states a frame keeps. A graph that has no more is searched exactly.
        frame_ms: From one frame to the next, for the times of the words.
        blank: The column of CTC's blank.
        separator: The token between words, if it is none of the usual ones.

    Raises:
        InputError: If the tokens cannot spell a word, or if the way that they mark words is not
            understood and no `lexicon` stands in for it.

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
        # A graph makes each word pay for the choice of a pause, which CTC leaves free.
        settings = Settings(language_weight, insertion_penalty - math.log(2), beam, max_active)
        self._search = Search(Graph(automaton, vocabulary, 3), self._tokens.topology, settings)

    def __call__(
        self,
        log_probs: Tensor | np.ndarray,
        lengths: Tensor | np.ndarray | None = None,
        *,
        n_best: int = 1,
    ) -> list[Result]:
        """Decode a batch, whose `lengths` are `(B,)` if it is padded.

        Returns:
            A result for each item, with `n_best` alternatives if more than one is asked for. Its
            text is empty if no sentence fits. A word's confidence is the geometric mean of its
            tokens' probabilities. It is not calibrated, and nothing is refused.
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
        sizes = resolve_lengths(log_probs, lengths).tolist()
        rows = [row[:n] for row, n in zip(log_probs.detach().float().cpu(), sizes, strict=True)]
        if spoiled := [item for item, row in enumerate(rows) if not (row < math.inf).all()]:
            raise InputError(f"the log_probs of item {listed(spoiled)} hold NaN or +inf")
        with torch.device("cpu"):
            return [self._decode(row, n_best) for row in rows]

    def _decode(self, log_probs: Tensor, n_best: int) -> Result:
        if self._search is None:
            best = log_probs.argmax(1)
            return self._result(log_probs, best, self._tokens.words(best.tolist()))
        if not (paths := self._search.paths(self._tokens.state_scores(log_probs), n_best)):
            return Result("", 0.0)
        said = [[(self._words[part.label], *part[1:]) for part in path.words()] for path in paths]
        result = self._result(log_probs, paths[0].states[:-1], said[0])
        if self._grammar is not None and result.text:
            result = replace(result, **self._grammar.meaning(result.text)._asdict())
        if n_best == 1:
            return result
        shares = torch.tensor([path.score for path in paths], dtype=torch.float64).softmax(0)
        texts = (" ".join(word[0] for word in words) for words in said)
        return replace(result, alternatives=[*map(Alternative, texts, shares.tolist())])

    def _result(
        self, log_probs: Tensor, states: Tensor, said: Iterable[tuple[str, int, int]]
    ) -> Result:
        spoken, words = self._tokens.is_spoken(states).tolist(), []
        along = self._tokens.evidence(log_probs, states)
        for text, start, end in said:
            last = max((n for n in range(start, min(end, len(spoken))) if spoken[n]), default=start)
            begins, ends = (round(frame * self._seconds, 6) for frame in (start, last + 1))
            words.append(Word(text, begins, ends, confidence(along[start:end])))
        return sentence(words)


def _as_tensor(name: str, values: object) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        return torch.from_numpy(np.array(values))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor or an array of numbers") from None


def confidence(evidence: Sequence[float | None]) -> float:
    """The geometric mean of the probabilities that `CTCTokens.evidence` gives for a word."""
    counted = [each for each in evidence if each is not None]
    return math.exp(min(sum(counted) / len(counted), 0)) if counted else 0.0


def spellings(
    tokens: CTCTokens, words: Sequence[str], lexicon: Lexicon | None = None
) -> list[list[Spelling]]:
    """The ways to write each word with the tokens, or an error that lists those that have none."""
    found: list[list[Spelling]] = []
    most = min(max(_MOST_SPELLINGS // max(len(words), 1), 4), 256)
    separators = {"|", *(tokens.texts[n] for n in tokens.spaces if n == tokens.separator)}
    for word in words:
        if lexicon is not None and word in lexicon:
            # The tokens may have marks of stress or not.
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
