"""The examples that phone models learn from: word strings, with the pronunciations of the words."""

from collections.abc import Sequence
from pathlib import Path

from robustasr.data.clips import Clips
from robustasr.language import LanguageModel, Lexicon
from robustasr.recognizer import System
from robustasr.training.examples import Examples
from robustasr.training.request import Request

_AMPLE_SECONDS = 3600
"""A corpus with more seconds of speech than this gets no copies at other speeds. Raising it gives
larger corpora such copies too, which makes their training slower."""


def lexicon_of(system: System, request: Request) -> Lexicon | None:
    """The dictionary that was given to `train`, or else the one that the system names."""
    assert system.phones is not None
    source = system.phones.lexicon if request.lexicon is None else request.lexicon
    return Lexicon.read(source) if isinstance(source, str | Path) else source


class PhoneExamples(Examples):
    """Word strings to train on, with the pronunciations of their words and any language model.

    The arguments are those of `Examples`, except that `request` gives the seed, the dictionary and
    the language model. A dictionary that lacks a word of the clips raises an `InputError`.
    """

    lexicon: Lexicon

    def __init__(
        self,
        clips: Clips,
        system: System,
        request: Request,
        noises: Sequence[str | Path],
        band_rate: int | None,
    ) -> None:
        # `Examples` needs the dictionary already, to keep its words with hyphens whole.
        if (lexicon := lexicon_of(system, request)) is not None:
            self.lexicon = lexicon
        super().__init__(clips, system, request.seed, noises, band_rate)
        self.spelled = lexicon is None
        """Whether there is no dictionary, so that the letters of each word serve as its phones."""
        if self.spelled:
            self.lexicon = Lexicon.of_letters(self.words)
        else:
            self.lexicon.check_covers(self.words)
        assert not isinstance(request.language_model, str | Path)
        self.language_model: LanguageModel | None = request.language_model

    def needs_more(self, clips: Clips) -> bool:
        return sum(clips.lengths) <= _AMPLE_SECONDS * clips.sample_rate
