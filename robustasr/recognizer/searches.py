"""The searches through a recogniser's words. Their graphs are made once, when first needed."""

import math
from collections.abc import Sequence
from functools import cached_property

from robustasr.decoding.graph import Graph
from robustasr.decoding.search import Search, Settings
from robustasr.decoding.vocabulary import Vocabulary
from robustasr.language import Grammar, LanguageModel
from robustasr.language.automaton import Automaton
from robustasr.recognizer.evidence import Evidence


class Searches:
    """Of the words, the grammar and the language model in the description of some evidence."""

    def __init__(self, evidence: Evidence) -> None:
        self.description, self.topology = evidence.description, evidence.bank.topology
        self.vocabulary: Vocabulary = evidence.vocabulary()
        self._graphs: dict[str, Graph] = {}

    @cached_property
    def grammar(self) -> Grammar | None:
        text = self.description.grammar
        return Grammar(text, "the model's grammar") if text else None

    def utterance(self, insertion_penalty: float | None = None) -> Search:
        """For one sentence: of the grammar, or else under the language model, or of any words."""
        if self.grammar is not None:
            # Only where words may be repeated does a longer sentence win by its length alone.
            free = insertion_penalty is None and not self.grammar.repeats
            return self._search("grammar", 0.0 if free else insertion_penalty)
        return self._search(
            "ngrams" if self.description.language_model else "loop", insertion_penalty
        )

    def running(self, insertion_penalty: float | None = None) -> Search:
        """For audio that holds any number of sentences."""
        if self.grammar is None:
            return self.utterance(insertion_penalty)
        return self._search("sentences", insertion_penalty)

    def single_word(self) -> Search:
        return self._search("word", 0.0)

    def anything(self) -> Search:
        """For any words in any order, at no cost."""
        return self._search("loop", 0.0)

    def transcript(self, labels: Sequence[int]) -> Search:
        return Search(self._graph(Automaton.sequence(labels)), self.topology, Settings())

    def _search(self, kind: str, insertion_penalty: float | None) -> Search:
        if kind not in self._graphs:
            self._graphs[kind] = self._graph(self._automaton(kind))
        options = self.description.system.decoding
        if insertion_penalty is None:
            insertion_penalty = options.insertion_penalty
            if self.description.phones is not None and kind != "ngrams":
                # Their penalty was tuned beside a language model, so words are equally likely.
                count = len(self.grammar.texts if self.grammar else self.description.words)
                insertion_penalty += options.language_weight * math.log(max(count, 10))
        beam = options.beam * options.acoustic_scale
        settings = Settings(options.language_weight, insertion_penalty, beam, options.max_active)
        return Search(self._graphs[kind], self.topology, settings)

    def _automaton(self, kind: str) -> Automaton:
        words = self.description.words
        if kind in ("loop", "word"):
            return Automaton.loop(len(words)) if kind == "loop" else Automaton.choice(len(words))
        if self.grammar is None:
            return LanguageModel(self.description.language_model).automaton(words)
        once = self.grammar.automaton(words)
        return once.repeated() if kind == "sentences" else once

    def _graph(self, automaton: Automaton) -> Graph:
        return Graph(automaton, self.vocabulary, len(self.topology.steps))
