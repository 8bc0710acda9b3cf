"""What `commands` learns from: changed copies of the words, and all that is no word."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torch import Tensor

from robustasr.data.clips import Clips, Subset
from robustasr.data.corpus import list_recordings
from robustasr.errors import InputError
from robustasr.recognizer import System
from robustasr.synthesis.takes import Kind
from robustasr.systems.commands.copies import AugmentedClips
from robustasr.training.examples import Examples
from robustasr.training.request import Request


class CommandExamples(Examples):
    """The copies of the words, the user's `background`, and synthetic `rhymes` and `babble`."""

    clips: AugmentedClips

    def __init__(
        self,
        clips: Clips,
        system: System,
        request: Request,
        noises: Sequence[str | Path],
        takes: Mapping[Kind, Sequence[Tensor]] | None = None,
    ) -> None:
        assert system.embedding is not None
        items, takes = clips.utterances, takes or {}
        self.rhymes, self.babble = takes.get("rhyme", ()), takes.get("babble", ())
        self.background = list_recordings(request.background)
        self.background += [item for item in items if system.is_background(item.text)]
        words = [n for n, item in enumerate(items) if not system.is_background(item.text)]
        if not words:
            raise InputError("the corpus holds only background, and no word to learn")
        copies = AugmentedClips(Subset(clips, words), system.embedding.examples, request.seed)
        super().__init__(copies, system, request.seed, noises, makes_own_noise=True)
        self.margins = False  # The copies have their own.
