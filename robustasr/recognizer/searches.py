"""The searches through a recogniser's words. Their graphs are made once, when first needed."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

from torch import Tensor

from robustasr._runtime.language.automaton import Automaton
from robustasr._runtime.language.spelling import Spellings
from robustasr.decoding.frames import Frames
from robustasr.decoding.graph import Graph
from robustasr.decoding.search import Search, Settings
from robustasr.decoding.vocabulary import Vocabulary
from robustasr.hmm.topology import Topology
from robustasr.language import Grammar, LanguageModel
from robustasr.recognizer.storage import ModelConfig


class Scorer(Protocol):
    """The members of `AcousticModel` that a search needs. That class documents them."""

    config: ModelConfig

    @property
    def topology(self) -> Topology: ...

    def vocabulary(self) -> Vocabulary: ...

    def frames(self, waveform: Tensor, offset: float = 0.0, trim: bool = True) -> Frames: ...


class Searches:
    """Makes the searches through a model's words, grammar or language model, and caches graphs.

    Each graph is kept under the name of its network:

    - "word": exactly one word of the vocabulary.
    - "loop": any words in any order.
    - "ngrams": any words, weighted by the language model.
    - "grammar": one sentence of the grammar.
    - "sentences": any number of sentences of the grammar.

    Wherever a method takes an `insertion_penalty`, that is the cost of each word in log score, and
    None stands for the default.
    """

    def __init__(self, model: Scorer) -> None:
        self.model, self.config = model, model.config
        self._graphs: dict[str, Graph] = {}

    @cached_property
    def grammar(self) -> Grammar | None:
        text = self.config.grammar
        return Grammar(text, "the model's grammar") if text else None

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return self.model.vocabulary()

    @cached_property
    def choices(self) -> dict[int, float]:
        """The log prior of each word that the grammar allows, by its index in the vocabulary.

        This is empty unless there is a grammar whose every sentence is one entry of the vocabulary.
        """
        words, spellings = self.config.words, Spellings(self.config.words)
        sentences = (self.grammar and self.grammar.sentences(4 * len(words))) or {}
        found = {spellings.find(text): weight for text, weight in sentences.items()}
        return {} if None in found else {n: found[w] for n, w in enumerate(words) if w in found}

    def utterance(self, insertion_penalty: float | None = None) -> Search:
        """The search for one sentence: by the grammar, the language model or else a word loop."""
        if self.grammar is not None:
            # A longer sentence can win by its length alone only if the grammar repeats words,
            # so any other grammar gets no penalty by default.
            needs_none = insertion_penalty is None and not self.grammar.repeats
            return self._search("grammar", 0.0 if needs_none else insertion_penalty)
        return self._search("ngrams" if self.config.language_model else "loop", insertion_penalty)

    def running(self, insertion_penalty: float | None = None) -> Search:
        """The search for running audio, which holds any number of words or sentences."""
        if self.grammar is not None:
            return self._search("sentences", insertion_penalty)
        if self.config.language_model:
            return self.utterance(insertion_penalty)
        usual = self.config.system.decoding.insertion_penalty
        penalty = usual if insertion_penalty is None else insertion_penalty
        # With a silence model, the graph already charges each word log 2 for the choice between a
        # pause and none. The insertion penalty includes that cost, so it is not charged twice.
        pause_cost = math.log(2) if self.vocabulary.silence else 0.0
        return self.utterance(penalty - pause_cost)

    def single_word(self) -> Search:
        """The search for exactly one word of the vocabulary."""
        return self._search("word", 0.0)

    def anything(self) -> Search:
        """The search for any words in any order, without an insertion penalty."""
        return self._search("loop", 0.0)

    def transcript(self, labels: Sequence[int]) -> Search:
        """The search that is forced through these words, given as indices into the vocabulary."""
        return Search(self._graph(Automaton.sequence(labels)), self.model.topology, Settings())

    def _search(self, network: str, insertion_penalty: float | None) -> Search:
        if network not in self._graphs:
            self._graphs[network] = self._graph(self._automaton(network))
        options = self.config.system.decoding
        if insertion_penalty is None:
            insertion_penalty = self._usual_penalty(network)
        beam = options.beam * options.acoustic_scale
        settings = Settings(options.language_weight, insertion_penalty, beam, options.max_active)
        return Search(self._graphs[network], self.model.topology, settings)

    def _usual_penalty(self, network: str) -> float:
        """The cost of each word in a search of this network, unless the caller gives one."""
        return self.config.system.decoding.insertion_penalty

    def _automaton(self, network: str) -> Automaton:
        words = self.config.words
        if network in ("loop", "word"):
            return Automaton.loop(len(words)) if network == "loop" else Automaton.choice(len(words))
        if self.grammar is None:
            return LanguageModel(self.config.language_model).automaton(words)
        once = self.grammar.automaton(words)
        return once.repeated() if network == "sentences" else once

    def _graph(self, automaton: Automaton) -> Graph:
        return Graph(automaton, self.vocabulary, len(self.model.topology.steps))
