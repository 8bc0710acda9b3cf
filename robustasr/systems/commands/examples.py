"""The training data of `commands`: augmented copies of the words, and sounds to ignore."""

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
    """Augmented copies of the words, together with the sounds that the model must not react to.

    Args:
        clips: The recordings and synthetic takes. Any with a label for background are set apart.
        system: The system to train.
        request: Gives the seed, and further recordings of background.
        noises: The noise files that come with the corpus.
        takes: The `(samples,)` synthetic takes of the kinds "rhyme" and "babble", if there are any.
    """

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
        self.rhymes = takes.get("rhyme", ())
        """Synthetic near misses: the phrases with one syllable changed."""
        self.babble = takes.get("babble", ())
        """Synthetic random syllables, which stand for talk that follows a word."""
        self.background = list_recordings(request.background)
        """The user's recordings that hold none of the words."""
        self.background += [item for item in items if system.is_background(item.text)]
        words = [n for n, item in enumerate(items) if not system.is_background(item.text)]
        if not words:
            raise InputError("the corpus holds only background, and no word to learn")
        copies = AugmentedClips(Subset(clips, words), system.embedding.examples, request.seed)
        super().__init__(copies, system, request.seed, noises, makes_own_noise=True)
        self.margins = False  # The copies already have quiet margins.
