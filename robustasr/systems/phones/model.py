"""The kind `phones`: a bank of HMMs in which each tied state is a model of one state.

A word is a sequence of those models. So every family of emissions, and the compensator, works for
phones just as it does for whole words.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from robustasr._constants import with_values
from robustasr._registry import register_built_in
from robustasr.adaptation import Compensator, cepstral_space
from robustasr.decoding.isolated import ScoredWords
from robustasr.decoding.search import Search
from robustasr.decoding.vocabulary import Vocabulary
from robustasr.errors import InputError
from robustasr.frontend import Frontend
from robustasr.frontend.filterbank import mel_centres
from robustasr.language import Lexicon
from robustasr.recognizer.decoders import Decoder, GraphDecoder
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.options import System
from robustasr.recognizer.phones import Phones
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.phones.lexicon import with_words
from robustasr.systems.phones.spelling import spelled_scores, vocabulary_of
from robustasr.systems.words.model import WordModels

_TELEPHONE_HZ = 4000
"""The highest frequency in audio that was sampled at 8 kHz, in hertz."""
_LOST = 10.0
"""How much power the bands above `_TELEPHONE_HZ` are assumed to have lost in telephone audio, as a
natural log (43 dB). It sets the compensator's first guess of such a channel. Raising it assumes
emptier bands."""


@register_built_in("kind", "phones")
class PhoneModels(WordModels):
    """Phone HMMs, whose vocabulary can take any word with a pronunciation in their phones."""

    base_system = "phones"
    section = "phones"

    @classmethod
    def check(cls, system: System) -> None:
        super().check(system)
        options = system.model.model_dump()
        if options["topology"] != "left-to-right" or options["max_duration"]:
            raise ValueError("phones need the topology left-to-right, and no max_duration")
        if system.units != "words":
            raise ValueError("phones spell out the words of a text, so units must be words")

    @classmethod
    def training(cls) -> Any:
        from robustasr.systems.phones.training import PhoneTraining

        return PhoneTraining

    @classmethod
    def build(cls, config: ModelConfig, limit: int) -> dict[str, nn.Module]:
        modules = super().build(config, limit)
        if isinstance(compensator := modules.get("compensator"), Compensator):
            channel = _telephone_channel(modules["extractor"].get_submodule("frontend"))
            if channel is not None:
                compensator.register_constant("narrowband", lambda: channel)
        return modules

    @classmethod
    def sizes(cls, config: ModelConfig) -> Sequence[int]:
        if config.phones is None or len(config.phones.pronunciations) != len(config.words):
            raise InputError("phone models need the pronunciations of each word")
        return [1] * config.phones.num_states

    @classmethod
    def with_words(
        cls, config: ModelConfig, texts: Iterable[str], lexicon: Lexicon | None, strict: bool = True
    ) -> ModelConfig:
        return with_words(config, texts, lexicon, strict)

    @property
    def phones(self) -> Phones:
        assert self.config.phones is not None
        return self.config.phones

    def vocabulary(self) -> Vocabulary:
        return vocabulary_of(self.phones, self.topology)

    def words_and_states(self, features: Features) -> ScoredWords:
        scores, viterbi = self.state_scores(features), self.config.system.decoding.viterbi
        parts = spelled_scores(self.model, self.vocabulary(), scores, features.lengths, viterbi)
        return ScoredWords(*parts)

    def searches(self) -> Searches:
        return _PhoneSearches(self)

    def word_decoder(self, searches: Searches) -> Decoder:
        """Decode single words by a beam search, since there may be too many to score them all."""
        return GraphDecoder(searches, searches.single_word())

    def describe(self) -> list[str]:
        units = f"{len(self.phones.units)} {'letters' if self.phones.letters else 'phones'}"
        return [f"It has {units} in {self.phones.num_states} states."]


class _PhoneSearches(Searches):
    """The searches for phone models, whose insertion penalty is tuned with a language model.

    A search without a language model adds a cost for each word in its place.
    """

    def running(self, insertion_penalty: float | None = None) -> Search:
        if self.grammar is None:
            return self.utterance(insertion_penalty)
        return super().running(insertion_penalty)

    def _usual_penalty(self, network: str) -> float:
        """The cost of each word in a search of `network`.

        Without a language model, it includes the weighted cost of choosing among equally likely
        words, of which at least ten are assumed.
        """
        options = self.config.system.decoding
        if network == "ngrams":
            return options.insertion_penalty
        count = len(self.grammar.texts if self.grammar else self.config.words)
        return options.insertion_penalty + options.language_weight * math.log(max(count, 10))


@with_values()
def _telephone_channel(frontend: nn.Module) -> Tensor | None:
    """The cepstrum of a channel that loses the bands above 4 kHz, or None if there are none."""
    assert isinstance(frontend, Frontend)
    config, dct = frontend.config, cepstral_space(Frontend(frontend.config)).dct
    lost = mel_centres(config.bands, config.low_hz, config.top_hz) > _TELEPHONE_HZ
    return dct @ (-_LOST * lost).to(dct) if lost.any() else None
