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
    """What a search needs of an `AcousticModel`, which describes these members."""

    config: ModelConfig

    @property
    def topology(self) -> Topology: ...

    def vocabulary(self) -> Vocabulary: ...

    def frames(self, waveform: Tensor, offset: float = 0.0, trim: bool = True) -> Frames: ...


class Searches:
    """Of the words, the grammar and the language model in a model's configuration."""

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
        """The log prior of each label, if every sentence of the grammar is just one label."""
        words, spellings = self.config.words, Spellings(self.config.words)
        sentences = (self.grammar and self.grammar.sentences(4 * len(words))) or {}
        found = {spellings.find(text): weight for text, weight in sentences.items()}
        return {} if None in found else {n: found[w] for n, w in enumerate(words) if w in found}

    def utterance(self, insertion_penalty: float | None = None) -> Search:
        """For one sentence: of the grammar, or else under the language model, or of any words."""
        if self.grammar is not None:
            # Only where words may be repeated does a longer sentence win by its length alone.
            free = insertion_penalty is None and not self.grammar.repeats
            return self._search("grammar", 0.0 if free else insertion_penalty)
        return self._search("ngrams" if self.config.language_model else "loop", insertion_penalty)

    def running(self, insertion_penalty: float | None = None) -> Search:
        """For audio that holds any number of sentences."""
        if self.grammar is not None:
            return self._search("sentences", insertion_penalty)
        if self.config.language_model:
            return self.utterance(insertion_penalty)
        # In a graph each word pays for the choice of a pause, which this penalty includes.
        usual, choice = self.config.system.decoding.insertion_penalty, math.log(2)
        penalty = usual if insertion_penalty is None else insertion_penalty
        return self.utterance(penalty - choice * bool(self.vocabulary.silence))

    def single_word(self) -> Search:
        return self._search("word", 0.0)

    def anything(self) -> Search:
        """For any words in any order, at no cost."""
        return self._search("loop", 0.0)

    def transcript(self, labels: Sequence[int]) -> Search:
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
