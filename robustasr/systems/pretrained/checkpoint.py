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
from robustasr.recognizer.options import PretrainedOptions

WHISPER_NOTICE = (
    "This file holds the weights of a Whisper checkpoint, rounded to eight bits, under that "
    "checkpoint's terms. Those of OpenAI are under the MIT licence, copyright 2022 OpenAI."
)
_CHECKED_TOKENS = 8
_TOLERANCE = 0.25
"""The share of the probability that may lie on other tokens, on average over the steps."""


class Checkpoint(WithConstants):
    """Follows the recogniser's device and precision. The weights stay out of the model file."""

    like: Tensor

    def __init__(self, options: PretrainedOptions) -> None:
        super().__init__()
        self.options = options
        self.register_constant("like", lambda: torch.zeros(0))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        state.pop(f"{prefix}bands.lifter.weights", None)  # Earlier releases stored these ones.
        super()._load_from_state_dict(state, prefix, *others)

    @property
    def whisper(self) -> Whisper:
        """The network, which is loaded when it is first needed."""
        options = self.options
        return load(options.checkpoint, options.revision, self.like.device, self.like.dtype)

    def prompt(self) -> list[int]:
        """The tokens before every text. A language that the checkpoint lacks is refused."""
        options = self.options
        return prompt_for(self.whisper.settings, options.language, options.checkpoint)

    def graph(self, words: Sequence[str]) -> tuple[bytes, dict[str, Any]]:
        """The network as an ONNX model with 8-bit weights, and the metadata to hear words by."""
        from robustasr.pretrained.whisper_graph import whisper_graph  # It needs the extra `export`.

        graph, values = whisper_graph(self.whisper, self.options.checkpoint)
        language = self.options.language
        return graph, values | {"language": language, "number_words": number_words(words, language)}

    def check(self, exported: Network, name: object) -> None:
        """Refuse an exported network whose scores differ from this one's by more than rounding.

        Both hear a generated sound, and score the tokens that this network writes for it.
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
