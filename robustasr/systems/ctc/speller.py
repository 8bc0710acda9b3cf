"""A CTC network with its tokens, which scores frames and spells words."""

from functools import cached_property

import torch
from torch import Tensor, nn

from robustasr._runtime.language.writing import readings
from robustasr._runtime.results import Span
from robustasr.decoding.ctc_tokens import CTCTokens, Spelling
from robustasr.decoding.frames import Frames, FrameTiming
from robustasr.decoding.measures import PathMeasures
from robustasr.frontend import Frontend
from robustasr.frontend.detection import detect
from robustasr.pretrained.ctc import RATE, CTCNetwork, load
from robustasr.recognizer.sections import PretrainedOptions


class Speller:
    """Scores frames with a CTC checkpoint, and converts between words and its tokens.

    Args:
        options: The checkpoint, its revision, and the language in which numerals are read.
        bands: A filter bank that measures the level of each frame. The network is loaded on this
            module's device and in its precision.
    """

    def __init__(self, options: PretrainedOptions, bands: Frontend) -> None:
        self.options, self.bands = options, bands

    @property
    def network(self) -> CTCNetwork:
        """The network, which is loaded when it is first needed."""
        like = next(self.bands.buffers())
        return load(self.options.checkpoint, self.options.revision, like.device, like.dtype)

    @cached_property
    def tokens(self) -> CTCTokens:
        network = self.network
        tokens = CTCTokens(network.tokens, network.blank, network.separator)
        tokens.check_pieces()
        return tokens

    def spellings(self, word: str) -> list[Spelling]:
        """The token sequences of each way to read and write a word; none if it cannot be spelled.

        A numeral may be read in several ways.
        """
        texts = readings(word, self.options.language)
        return [*dict.fromkeys(way for text in texts for way in self.tokens.spellings(text))]

    def frames(self, waveform: Tensor, offset: float = 0.0) -> Frames:
        """The state scores and SNRs of `(samples,)` at 16 kHz that begin at `offset` seconds."""
        network = self.network
        scores = self.tokens.state_scores(network(waveform))
        waveform = nn.functional.pad(waveform - waveform.mean(), (0, RATE // 10))
        energies, frames = self.bands(waveform[None].to(network.like))
        snr = detect(energies, frames, 45.0)[1][0]
        # The filter bank has a frame every 10 ms. Take the one that starts with each network frame.
        places = torch.arange(len(scores), device=snr.device) * network.hop // (RATE // 100)
        frame_timing = FrameTiming(RATE, network.size, network.hop, offset)
        return Frames(scores, snr[places.clamp_max(len(snr) - 1)], frame_timing)

    def spelled(self, waveform: Tensor, offset: float = 0.0) -> list[Span]:
        """Decode `(samples,)` greedily into lower-case words, with their times and measures."""
        scores, snr, frame_timing, _ = self.frames(waveform, offset)
        states = scores[:, : len(self.tokens.texts)].argmax(1)
        said = self.tokens.words(states.tolist())
        measures = PathMeasures.along([self.tokens.pause], scores, states, snr)
        parts = ((number, *word[1:]) for number, word in enumerate(said))
        return measures.spans(parts, [word[0].lower() for word in said], frame_timing)
