"""Running a system's enhancer, on batches, on long recordings and on streams."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from robustasr._blocks import whole
from robustasr._constants import WithConstants
from robustasr._progress import Track
from robustasr._registry import label, registered
from robustasr._runtime.results import Word
from robustasr._runtime.stream import Finder
from robustasr._tensor import resolve_lengths, zero_padding
from robustasr.errors import InputError
from robustasr.recognizer import parts
from robustasr.recognizer.options import System

MAX_WHOLE_SECONDS = 600
"""The longest recording, in seconds, for an enhancer that cannot stream and so needs the whole
recording in memory."""
Step = Callable[[Tensor, bool], Tensor]
"""One step of a streaming enhancer. It takes the next `(samples,)` of a recording and whether the
recording ends there, and returns the enhanced samples that are ready. By the end it must have
returned as many samples as it was given."""


class Enhancer(WithConstants):
    """Runs and checks a system's registered enhancer, `part`. Without one, audio is unchanged."""

    like: Tensor
    """An empty tensor that follows the module's device and dtype, for converting the input."""

    def __init__(self, system: System) -> None:
        super().__init__()
        self.rate, self.what, self.part = system.frontend.sample_rate, "", None
        if options := system.enhancer:
            self.what = label("enhancer", options.name)
            self.part = parts.make("enhancer", options.name, options.own, sample_rate=self.rate)
        self.register_constant("like", lambda: torch.zeros(0))

    @staticmethod
    def learns(system: System) -> bool:
        """Whether the system has an enhancer with a method `fit`, which training must call."""
        options = system.enhancer
        return options is not None and hasattr(registered("enhancer", options.name), "fit")

    def fit(self, batches: Iterable[tuple[Tensor, Tensor, Tensor]], track: Track) -> None:
        """Train the part, if it has a method `fit`.

        Args:
            batches: Each holds clean `(batch, samples)` speech, the same speech in noise, and the
                `(batch,)` lengths. If the part has an integer attribute `steps`, it gets that many
                batches.
            track: Shows the progress through those steps.
        """
        if self.part is None or not hasattr(self.part, "fit"):
            return
        if isinstance(steps := getattr(self.part, "steps", None), int):
            counted = zip(track(range(steps), f"Training {self.what}"), batches, strict=False)
            batches = (batch for _, batch in counted)
        with torch.enable_grad():
            self.part.train().fit([x.to(self.like.device) for x in batch] for batch in batches)
        self.part.eval()

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Enhance `(batch, samples)`. Their lengths stay as they are."""
        if self.part is None or waveforms.shape[1] == 0:
            return waveforms
        lengths = resolve_lengths(waveforms, lengths)
        given = zero_padding(waveforms.to(self.like), lengths)
        output = self.part(given, lengths)
        output = parts.checked_shape(self.what, output, given.shape, "(batch, samples)")
        return parts.checked_values(self.what, output, lengths, given).to(waveforms)

    def one(self, waveform: Tensor) -> Tensor:
        """Enhance the `(samples,)` of one recording."""
        return self(waveform[None])[0]

    def pieces(self, pieces: Iterable[Tensor]) -> Iterator[Tensor]:
        """Enhance a recording that comes in consecutive pieces."""
        if self.part is None:
            yield from pieces
        elif hasattr(self.part, "stream"):
            step = self._step()
            yield from (step(piece, False) for piece in pieces)
            yield step(torch.zeros(0), True)
        else:
            refusal = f"{self.what} cannot stream, so words are"
            yield self.one(whole(pieces, self.rate, MAX_WHOLE_SECONDS, refusal))

    def before(self, finder: Finder) -> Finder:
        """Wrap a stream's `Finder` of words, so that its audio passes through the enhancer."""
        if self.part is None:
            return finder
        if not hasattr(self.part, "stream"):
            raise InputError(f"{self.what} cannot stream, as it has no method `stream`; use files")
        return _EnhancedFinder(self._step(), finder)

    def refuse_export(self) -> None:
        """Raise an `InputError` if there is an enhancer, since an export cannot hold one."""
        if self.part is not None:
            raise InputError(f"{self.what} cannot be exported; train the model without it")

    def _step(self) -> Step:
        """Start a stream of the part, and return its `Step` with checks on the output."""
        assert self.part is not None
        step, held_back = self.part.stream(), 0

        def checked(samples: Tensor, is_last: bool) -> Tensor:
            nonlocal held_back
            output = step(samples.to(self.like), is_last)
            if not isinstance(output, Tensor) or output.ndim != 1:
                raise InputError(f"{self.what} must stream (samples,); {parts.got(output)}")
            held_back += len(samples) - len(output)
            if held_back < 0 or (is_last and held_back):
                raise InputError(f"{self.what} must stream as many samples as it is given")
            if not output.isfinite().all():
                raise InputError(f"{self.what} returned NaN or infinity")
            return output.to(samples)

        return checked


class _EnhancedFinder:
    """A `Finder` that enhances each piece of audio and passes it on to another finder."""

    def __init__(self, step: Step, finder: Finder) -> None:
        self.step, self.finder = step, finder
        self.partial, self.wanted = finder.partial, finder.wanted

    @property
    def done(self) -> int:
        return self.finder.done

    def push(self, samples: Tensor | np.ndarray) -> list[Word]:
        return self.finder.push(self.step(torch.as_tensor(samples), False))

    def finish(self, samples: Tensor | np.ndarray) -> list[Word]:
        return self.finder.finish(self.step(torch.as_tensor(samples), True))
