"""A checkpoint of Whisper as a module of a recogniser."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustasr._constants import WithConstants
from robustasr._onnx_files import buzz
from robustasr._runtime.language.writing import number_words
from robustasr._runtime.whisper.network import RATE, Network
from robustasr.errors import InputError
from robustasr.pretrained.whisper import Whisper, load, prompt_for
from robustasr.recognizer.sections import PretrainedOptions

WHISPER_NOTICE = (
    "This file holds the weights of a Whisper checkpoint, rounded to eight bits, under that "
    "checkpoint's terms. Those of OpenAI are under the MIT licence, copyright 2022 OpenAI."
)
"""The licence notice in every exported file that holds Whisper's weights."""
_CHECKED_TOKENS = 8
"""For how many decoding steps an exported network is compared with the original. Raising it makes
the check more thorough, and slower."""
_TOLERANCE = 0.25
"""An export is refused if this share of the probability moves to other tokens (the total variation
distance), on average over the steps. Raising it accepts less faithful exports."""


class Checkpoint(WithConstants):
    """A handle on a Whisper checkpoint, which follows the recogniser's device and precision.

    The network is not a submodule, so its weights stay out of the model file.
    """

    like: Tensor
    """An empty tensor that moves with the recogniser, and so tells its device and precision."""

    def __init__(self, options: PretrainedOptions) -> None:
        super().__init__()
        self.options = options
        self.register_constant("like", lambda: torch.zeros(0))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        # Model files of earlier releases hold this tensor, which has no place in the module.
        state.pop(f"{prefix}bands.lifter.weights", None)
        super()._load_from_state_dict(state, prefix, *others)

    @property
    def whisper(self) -> Whisper:
        """The network, which is loaded when it is first needed."""
        options = self.options
        return load(options.checkpoint, options.revision, self.like.device, self.like.dtype)

    def prompt(self) -> list[int]:
        """The tokens that start every text. A language that Whisper lacks is an `InputError`."""
        options = self.options
        return prompt_for(self.whisper.settings, options.language, options.checkpoint)

    def graph(self, words: Sequence[str]) -> tuple[bytes, dict[str, Any]]:
        """The network as an ONNX model with 8-bit weights, and the metadata that the runtime needs.

        The metadata include the language, and the written-out forms of numbers, among them the
        numbers in `words`.
        """
        from robustasr.pretrained.whisper_graph import whisper_graph  # Needs the extra `export`.

        graph, values = whisper_graph(self.whisper, self.options.checkpoint)
        language = self.options.language
        return graph, values | {"language": language, "number_words": number_words(words, language)}

    def check(self, exported: Network, name: object) -> None:
        """Raise an `InputError` if an exported network scores too differently from the original.

        Both networks get a generated sound, and score the tokens that the original decodes from it
        greedily. `name` is the file to name in the error.
        """
        sound, prompt, distances = [buzz(3 * RATE, RATE)], self.prompt(), []
        ours, theirs = self.whisper.scorer(sound, prompt), exported.scorer(sound, prompt)
        text: tuple[int, ...] = ()
        for _ in range(_CHECKED_TOKENS):
            (own,), (other,) = ours({0: [text]})[0], theirs({0: [text]})[0]
            distances.append(abs(np.exp(own) - np.exp(other)).sum() / 2)
            text = (*text, int(own[:-1].argmax()))
        if not (distance := np.mean(distances)) < _TOLERANCE:
            raise InputError(
                f"{name}: was not written, because with 8-bit weights the network differs from "
                f"the model (by {distance:.2f} of its probability); use another checkpoint"
            )
