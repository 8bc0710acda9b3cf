"""The kind `ctc`: a pretrained CTC network, such as wav2vec 2.0, which can spell out any word."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor, nn

from robustasr._registry import register_built_in
from robustasr._runtime.results import Hypothesis, Result
from robustasr._runtime.stream import Finder
from robustasr.decoding.frames import Frames
from robustasr.decoding.vocabulary import Vocabulary
from robustasr.errors import InputError, listed
from robustasr.frontend import Frontend, build
from robustasr.hmm import Topology
from robustasr.pretrained.ctc import RATE
from robustasr.recognizer.decoders import Decoder, Task
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.ctc.aligning import align_any_text
from robustasr.systems.ctc.speller import Speller
from robustasr.systems.pretrained.model import Pretrained


@register_built_in("kind", "ctc")
@dataclass
class CTCModel(Pretrained):
    """A pretrained CTC network, whose vocabulary may hold any word that its tokens can spell."""

    bands: Frontend
    """A filter bank that measures the level and the SNR of frames. The network does not use it."""

    base_system = "ctc"

    @classmethod
    def build(cls, config: ModelConfig, limit: int) -> dict[str, nn.Module]:
        return {"bands": build("fbank", RATE, high_hz=4000, order=1)}

    @cached_property
    def speller(self) -> Speller:
        return Speller(self.options, self.bands)

    @property
    def topology(self) -> Topology:
        return self.speller.tokens.topology

    def vocabulary(self) -> Vocabulary:
        ways = {word: self.speller.spellings(word) for word in self.config.words}
        if unknown := [repr(word) for word, own in ways.items() if not own]:
            raise InputError(f"the checkpoint's tokens cannot spell {listed(unknown, 20)}")
        return self.speller.tokens.vocabulary([*ways.values()])

    def frames(self, waveform: Tensor, offset: float = 0.0, trim: bool = True) -> Frames:
        return self.speller.frames(waveform, offset)

    def decoder(
        self, searches: Searches, task: Task, insertion_penalty: float | None = None
    ) -> Decoder:
        if self.config.grammar or self.config.language_model:
            return super().decoder(searches, task, insertion_penalty)
        return SpellingDecoder(self.speller, searches)

    def align(self, searches: Searches, pieces: Iterable[Tensor], text: str) -> tuple[Result, str]:
        return align_any_text(self.speller, pieces, text)


class SpellingDecoder(Decoder):
    """Greedy CTC decoding, for a model without a grammar or a language model."""

    def __init__(self, speller: Speller, searches: Searches) -> None:
        super().__init__(searches, "string")
        self.speller = speller
        _ = speller.tokens  # Loads the network, so that a bad checkpoint is refused at once.

    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        rows = zip(waveforms, lengths.tolist(), strict=True)
        return [Hypothesis(self.speller.spelled(row[:size])) for row, size in rows]

    def finder(self, threshold: float) -> Finder:
        return self.segmenter(self._stretch, threshold)

    def _stretch(self, waveform: Tensor, offset: float, _: bool) -> list[Hypothesis]:
        """A hypothesis for each word in a piece of a stream that begins at `offset` seconds."""
        return [Hypothesis([word]) for word in self.speller.spelled(waveform, offset)]
