"""Networks like wav2vec 2.0 (Baevski et al., 2020), which give CTC's scores for raw samples."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor, nn

from robustasr._blocks import Block, FixedBlocks
from robustasr._threads import usual_threads
from robustasr.errors import InputError
from robustasr.pretrained.checkpoints import (
    audio_settings,
    frame_and_hop,
    locate,
    read_json,
    read_network,
)

RATE = 16_000
"""The sample rate in hertz that a checkpoint must be made for."""
_BLOCK_FRAMES = 700
"""The encoder's frames (usually of 20 ms) from one block of a long recording to the next. Raising
it gives the network more context, but attention costs the square of the length."""
_CONTEXT_FRAMES = 100
"""The encoder's frames by which consecutive blocks overlap. Raising it gives the frames near a join
more context, and repeats more work."""


class CTCNetwork:
    """A checkpoint's network and its tokens. Nothing in it changes, so threads may share it.

    Args:
        folder: The checkpoint's folder.
        device: The device on which the network runs.
        dtype: The precision in which it runs.

    Raises:
        InputError: If the checkpoint cannot be read, is not a CTC network for raw audio at 16 kHz,
            or lacks a vocab.json with the tokens of one language.
    """

    def __init__(self, folder: Path, device: torch.device, dtype: torch.dtype) -> None:
        settings = read_json(folder / "config.json")
        is_ctc = any(name.endswith("ForCTC") for name in settings.get("architectures") or ())
        if not (is_ctc and "conv_stride" in settings and (folder / "vocab.json").exists()):
            raise InputError(f"{folder}: is not a CTC checkpoint for raw audio, with a vocab.json")
        wants = audio_settings(folder)
        if wants.get("sampling_rate", RATE) != RATE:
            raise InputError(f"{folder}: its network is not for {RATE} Hz")
        texts = {n: text for text, n in read_json(folder / "vocab.json").items() if type(n) is int}
        if not texts:
            raise InputError(f"{folder}: its vocab.json must hold the tokens of one language")
        self.tokens = [texts.get(n, f"<{n}>") for n in range(settings["vocab_size"])]
        self.blank, self.normalizes = (
            settings.get("pad_token_id", 0),
            wants.get("do_normalize", True),
        )
        """`blank` is the column of CTC's blank. `normalizes` says whether the network expects
        samples with a mean of 0 and a variance of 1."""
        tokenizer = folder / "tokenizer_config.json"
        separator = read_json(tokenizer).get("word_delimiter_token") if tokenizer.exists() else None
        separator = separator.get("content") if isinstance(separator, dict) else separator
        # "|" is that file's default, even for tokens that mark words in another way. So it is not
        # taken as given, and the decoder detects the convention from the tokens.
        self.separator = separator if separator != "|" and separator in self.tokens else None
        self.size, self.hop = frame_and_hop(settings)
        """The length of a frame, and the hop from one frame of scores to the next, in samples."""
        layers = settings.get("num_adapter_layers", 3) if settings.get("add_adapter") else 0
        self.thinning = settings.get("adapter_stride", 2) ** layers
        """The factor by which an adapter after the encoder lowers the frame rate; 1 if none."""
        self.hop *= self.thinning
        network = read_network(folder, "ctc", "AutoModelForCTC", trust_remote_code=False)
        self.network = network.to(device, dtype)
        self.like = torch.zeros(0).to(device, dtype)
        """An empty tensor with the network's device and dtype, for `Tensor.to`."""

    def __call__(self, waveform: Tensor) -> Tensor:
        """The `(frames, tokens)` log probabilities of `(samples,)` at `RATE`."""
        return torch.cat([scores for _, scores in self.in_blocks([waveform])])

    def in_blocks(self, pieces: Iterable[Tensor]) -> Iterator[tuple[Block, Tensor]]:
        """Score a recording of any length, which comes as consecutive `(samples,)` pieces.

        Yields blocks of samples that do not overlap, each with `(frames, tokens)` log
        probabilities. The network is also given the start of the next block, and that block's
        scores take over in the middle of the overlap. So the scores run half an overlap ahead of
        the samples:

            network's input   |------ block 0 ------|
                                            |------ block 1 ------|
            samples yielded   |----- 0 -----|----- 1 -----|
            scores yielded    |------- 0 -------|----- 1 -----|
        """
        frames = max(_BLOCK_FRAMES // self.thinning, 2)
        step, half = frames * self.hop, max(_CONTEXT_FRAMES // self.thinning // 2, 1)
        for block in FixedBlocks(pieces, step, 2 * half * self.hop):
            scores, first = self._scores(block.samples), half if block.start else 0
            if block.is_last:
                yield block, scores[first:]
            else:
                own = block._replace(samples=block.samples[:step])
                yield own, scores[first : frames + half]

    def _scores(self, samples: Tensor) -> Tensor:
        """Run the network once on `(samples,)`, padded to at least one frame."""
        samples = nn.functional.pad(samples.to(self.like), (0, max(self.size - len(samples), 0)))
        if self.normalizes:
            samples = (samples - samples.mean()) / samples.std().clamp_min(1e-10)
        with usual_threads():
            return self.network(samples[None]).logits[0].log_softmax(1)


@lru_cache(maxsize=2)
def load(name: str, revision: str | None, device: torch.device, dtype: torch.dtype) -> CTCNetwork:
    """Load a checkpoint by its name or folder. Recognisers with the same arguments share it."""
    with torch.inference_mode(False):
        return CTCNetwork(locate(name, revision), device, dtype)
