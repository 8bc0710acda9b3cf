"""Adding a Whisper checkpoint to a spotter, to verify each word that the spotter finds."""

import warnings
from collections import defaultdict
from pathlib import Path

from robustasr._runtime.whisper.network import RATE
from robustasr._runtime.words import Word
from robustasr.data.clips import Clips
from robustasr.data.resampling import resample
from robustasr.errors import listed
from robustasr.pretrained.checkpoints import locate, pin
from robustasr.pretrained.whisper import prompt_for, settings_of
from robustasr.recognizer import Recognizer
from robustasr.recognizer.calibration import regressions
from robustasr.recognizer.decoders import Task
from robustasr.recognizer.sections import PretrainedOptions
from robustasr.systems.commands.embedded import CALIBRATION
from robustasr.systems.commands.spotter import SpottingDecoder

_TRIED_CLIPS = 4
"""How many training clips of each word are tried, to see whether Whisper confirms the word as it is
spelled. One confirmed clip is enough, so raising it warns less often."""
_USUAL_CONFIDENCE = 0.9
"""The confidence, from 0 to 1, that stands in for the spotter's in that trial. The spotter itself
is far too sure of the clips that it was trained on. Raising it warns less often."""


def verifier_options(checkpoint: str | Path, language: str) -> PretrainedOptions:
    """Fetch a Whisper checkpoint, and give the options that pin its revision and the language.

    `language` is a code such as "pt" or "pt-BR". A checkpoint that lacks it raises an `InputError`.
    """
    name, revision = pin(str(checkpoint), None)
    code = language.replace("_", "-").partition("-")[0].lower()
    prompt_for(settings_of(locate(name, revision)), code, name)
    return PretrainedOptions(checkpoint=name, revision=revision, language=code)


def with_verifier(recognizer: Recognizer, options: PretrainedOptions) -> Recognizer:
    """A copy of the recogniser whose streams have Whisper verify each spotted word."""
    weights = {"verified": regressions("verified word", file=CALIBRATION)}
    config = recognizer.config
    return recognizer.rebuilt(
        config.changed(verifier=options, calibration=config.calibration | weights)
    )


def warn_of_unheard(recognizer: Recognizer, clips: Clips) -> None:
    """Warn of the words that Whisper does not confirm even in their own training clips."""
    decoder, numbers = recognizer.decoder(Task.SPOT), defaultdict[str, list[int]](list)
    assert isinstance(decoder, SpottingDecoder)
    verifier = decoder.verifier()
    for number, item in enumerate(clips.utterances):
        numbers[item.text].append(number)

    def is_confirmed(text: str) -> bool:
        assert verifier is not None
        word = Word(text, 0.0, 0.0, _USUAL_CONFIDENCE)
        tried = (resample(clips[n], clips.sample_rate, RATE) for n in numbers[text][:_TRIED_CLIPS])
        return any(verifier.confidence(word, samples.numpy()) >= 0.5 for samples in tried)

    if unconfirmed := [word for word in recognizer.words if not is_confirmed(word)]:
        warnings.warn(
            f"Whisper does not confirm {listed(unconfirmed)}; spell each word as it is said, and "
            "give its language",
            stacklevel=2,
        )
