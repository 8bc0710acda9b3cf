"""Giving a spotter a checkpoint of Whisper, which judges each of its candidates."""

import warnings
from collections import defaultdict
from pathlib import Path

from robustasr.data.clips import Clips
from robustasr.errors import listed
from robustasr.pretrained.checkpoints import locate, pin
from robustasr.pretrained.whisper import prompt_for, settings_of
from robustasr.recognizer import Recognizer
from robustasr.recognizer.calibration import regressions
from robustasr.recognizer.options import PretrainedOptions
from robustasr.systems.commands.embedded import CALIBRATION

_TRIED_CLIPS = 4
"""Of each word, to see whether Whisper knows it by its spelling."""


def verifier_options(checkpoint: str | Path, language: str) -> PretrainedOptions:
    """Pin and fetch a checkpoint, and refuse it if it lacks the language, such as "pt-BR"."""
    name, revision = pin(str(checkpoint), None)
    code = language.replace("_", "-").partition("-")[0].lower()
    prompt_for(settings_of(locate(name, revision)), code, name)
    return PretrainedOptions(checkpoint=name, revision=revision, language=code)


def with_verifier(recognizer: Recognizer, options: PretrainedOptions) -> Recognizer:
    """A copy whose streams ask Whisper about each candidate."""
    weights = {"verified": regressions("verified word", file=CALIBRATION)}
    config = recognizer.config
    return recognizer.rebuilt(
        config.changed(verifier=options, calibration=config.calibration | weights)
    )


def warn_of_unheard(recognizer: Recognizer, clips: Clips) -> None:
    """Name the words that are not spotted even in the clips that they were trained on."""
    numbers = defaultdict[str, list[int]](list)
    for number, item in enumerate(clips.utterances):
        numbers[item.text].append(number)

    def is_heard(word: str) -> bool:
        tried = (recognizer.spot(clips[number]) for number in numbers[word][:_TRIED_CLIPS])
        return any(found.text == word for own in tried for found in own)

    if unheard := [word for word in recognizer.words if not is_heard(word)]:
        warnings.warn(
            f"Whisper does not confirm {listed(unheard)}; spell each word as it is said, and give "
            "its language",
            stacklevel=2,
        )
