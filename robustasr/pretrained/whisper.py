"""Whisper (Radford et al., "Robust speech recognition via large-scale weak supervision").

The layers are those of `transformers`. They are called from here, so that the encoder takes only
as much audio as there is, and all the texts in a beam search share their common prefixes.
"""

import threading
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robustasr._batching import pad_batch
from robustasr._runtime.whisper.network import HOP, RATE, Network, TokenFacts
from robustasr._tensor import at_least_float32, length_mask
from robustasr._threads import usual_threads
from robustasr.errors import InputError
from robustasr.pretrained.checkpoints import locate, read_json, read_network
from robustasr.pretrained.packing import pack_linear_layers

FFT_SIZE = 400
"""The samples in a frame of Whisper's spectrogram, 25 ms. The network fixes it."""
_EACH_STEP = r"proj_out|.*decoder\.(?!.*encoder_attn\.[kv]_proj).*"
"""Matches the names of the layers that run for each token, and not once for all the frames."""
_queries = threading.local()
"""Hooks append each layer's cross-attention queries to `_queries.all` during a decoder step. It is
local to a thread, since threads share the network."""


class Whisper(Network):
    """A Whisper checkpoint's network in PyTorch.

    Args:
        folder: The checkpoint's folder.
        device: The device on which the network runs.
        dtype: The precision in which it runs.

    Raises:
        InputError: If the checkpoint cannot be read, or is not one of Whisper.
    """

    def __init__(self, folder: Path, device: torch.device, dtype: torch.dtype) -> None:
        self.folder, self.settings = folder, settings_of(folder)
        network = read_network(
            folder, "whisper", "WhisperForConditionalGeneration", attn_implementation="sdpa"
        ).to(device, dtype)
        self.encoder, self.decoder = network.model.encoder, network.model.decoder
        self.like = torch.zeros(0).to(device, dtype)
        """An empty tensor with the network's device and dtype, for `Tensor.to`."""
        # A checkpoint may list several end tokens. The lowest directly follows the text tokens.
        end = int(np.min(self.settings["eos_token_id"]))
        self.facts = TokenFacts(
            pieces=self._pieces(end),
            unspoken=[token for token in self.settings.get("suppress_tokens") or () if token < end],
            no_speech=self.settings["no_timestamps_token_id"] - 1,
            most_tokens=network.config.max_target_positions - 5,  # The prompt has up to four.
        )
        layers, heads = network.config.decoder_layers, network.config.decoder_attention_heads
        upper = [(layer, head) for layer in range(layers // 2, layers) for head in range(heads)]
        named = self.settings.get("alignment_heads") or []
        # A distilled network may still name the heads of its teacher, which has more layers.
        are_its_own = named and all(layer < layers and head < heads for layer, head in named)
        self.heads = named if are_its_own else upper
        """The layer and index of each alignment head, whose cross-attention follows the speech. If
        the checkpoint names no valid ones, they are all the heads in the upper half of the
        decoder."""
        if device.type == "cpu" and dtype == torch.float32:
            pack_linear_layers(network, few_rows=_EACH_STEP)
        self.output = network.proj_out
        for layer in self.decoder.layers:
            layer.encoder_attn.q_proj.register_forward_hook(lambda *x: _queries.all.append(x[2]))
        from transformers.audio_utils import mel_filter_bank

        bands = network.config.num_mel_bins
        filters = mel_filter_bank(FFT_SIZE // 2 + 1, bands, 0, RATE / 2, RATE, "slaney", "slaney")
        self.filters = torch.from_numpy(filters).to(self.like).T
        """The `(bands, bins)` mel filterbank."""

    def _pieces(self, end: int) -> list[bytes]:
        """The UTF-8 bytes of each text token. `end` is the number of text tokens."""
        plain = self.folder / "vocab.json"
        stored = read_json(plain if plain.exists() else self.folder / "tokenizer.json")
        ids = stored if plain.exists() else stored["model"]["vocab"]
        # The files write each byte as one printable character, as GPT-2 does. The unprintable bytes
        # in `moved` become the code points from 256 up, and every other byte keeps its own value.
        moved = (*range(33), *range(127, 161), 173)
        table = {256 + number: byte for number, byte in enumerate(moved)}
        texts = {token: text for text, token in ids.items()}
        return [texts[token].translate(table).encode("latin-1") for token in range(end)]

    def decoding(self, encoded: Sequence[Tensor]) -> "_Decoding":
        return _Decoding(self, encoded)

    @usual_threads()
    @torch.inference_mode(False)  # The encoded silence is kept for later calls, in any mode.
    def encode(self, samples: np.ndarray) -> Tensor:
        """Encode `(samples,)` at `RATE` as `(frames, dim)`, without padding them to 30 s.

        Only as many position embeddings are used as there are frames.
        """
        waveform = torch.from_numpy(samples).to(self.like)
        encoder, window = self.encoder, torch.hann_window(FFT_SIZE).to(waveform)
        spectrum = torch.stft(waveform, FFT_SIZE, HOP, window=window, return_complex=True)
        log_mel = (self.filters @ spectrum[:, :-1].abs().square()).clamp_min(1e-10).log10()
        hidden = (log_mel.clamp_min(log_mel.max() - 8)[None] + 4) / 4
        hidden = nn.functional.gelu(encoder.conv2(nn.functional.gelu(encoder.conv1(hidden)))).mT
        hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
        for layer in encoder.layers:
            hidden = layer(hidden, None)
        return encoder.layer_norm(hidden)[0]


class _Decoding:
    """The decoder's layers with their cache. `network.Decoding` describes the methods."""

    def __init__(self, whisper: Whisper, encoded: Sequence[Tensor]) -> None:
        from transformers import DynamicCache, EncoderDecoderCache

        self.whisper, self.items = whisper, list(range(len(encoded)))
        self.audio, lengths = pad_batch(list(encoded))
        self.valid = length_mask(lengths.to(self.audio.device), self.audio.shape[1])[:, None, None]
        self.cache = EncoderDecoderCache(DynamicCache(), DynamicCache())
        self._keys: Tensor | None = None

    @usual_threads()
    def step(
        self, items: list[int], counts: list[int], inputs: np.ndarray, visible: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        decoder, heads, device = self.whisper.decoder, self.whisper.heads, self.audio.device
        # Drop the recordings that have finished from the cache.
        if items != self.items:
            kept = torch.tensor([self.items.index(item) for item in items], device=device)
            self.cache.batch_select_indices(kept)
            self.items, self.audio, self.valid = items, self.audio[kept], self.valid[kept]
        tokens, positions = torch.from_numpy(inputs).to(device)
        mask = torch.from_numpy(visible[:, None]).to(device)
        hidden = decoder.embed_tokens(tokens) + decoder.embed_positions.weight[positions]
        _queries.all = []
        for layer in decoder.layers:
            hidden = layer(hidden, mask, self.audio, self.valid, self.cache)
        if self._keys is None:  # Copy the keys while the cache still has every item.
            keys = [layer.keys for layer in self.cache.cross_attention_cache.layers]
            self._keys = torch.stack([keys[layer][:, head] for layer, head in heads], 1)
        size = decoder.layers[0].encoder_attn.head_dim
        queries = [_queries.all[layer].split(size, -1)[head] for layer, head in heads]
        used = torch.cat([each[:count] for each, count in zip(hidden, counts, strict=True)])
        scores = self.whisper.output(decoder.layer_norm(used)).log_softmax(-1)
        return _on_host(scores), _on_host(torch.stack(queries, 1))

    def keys(self, item: int) -> np.ndarray:
        assert self._keys is not None
        return _on_host(self._keys[item])


def _on_host(values: Tensor) -> np.ndarray:
    return at_least_float32(values).numpy(force=True)


@lru_cache(2)
def load(name: str, revision: str | None, device: torch.device, dtype: torch.dtype) -> Whisper:
    """Load a checkpoint by its name or folder. Recognisers with the same arguments share it."""
    with torch.inference_mode(False):
        return Whisper(locate(name, revision), device, dtype)


def settings_of(folder: Path) -> dict[str, Any]:
    """A checkpoint's generation_config.json, which names its special tokens and alignment heads.

    Raises:
        InputError: If the checkpoint is not one of Whisper, or lacks a token that is needed.
    """
    if read_json(folder / "config.json").get("model_type") != "whisper":
        raise InputError(f"{folder}: is not a checkpoint of Whisper")
    settings = read_json(folder / "generation_config.json")
    needed = {"eos_token_id", "decoder_start_token_id", "no_timestamps_token_id"}
    if missing := {key for key in needed if settings.get(key) in (None, [])}:
        raise InputError(f"{folder}: generation_config.json lacks {', '.join(sorted(missing))}")
    return settings


def prompt_for(settings: dict[str, Any], language: str, name: str) -> list[int]:
    """The tokens that ask for a transcript in a language, without timestamps.

    Args:
        settings: The result of `settings_of`.
        language: The code of the language, such as "en".
        name: The name of the checkpoint, for the error message.

    Raises:
        InputError: If the checkpoint lacks the language.
    """
    is_multilingual = settings.get("is_multilingual", "lang_to_id" in settings)
    ids: Any = settings["lang_to_id"] if is_multilingual else {"<|en|>": None}
    if f"<|{language}|>" not in ids:
        codes = " ".join(sorted(code.strip("<|>") for code in ids))
        raise InputError(f"{name}: lacks the language {language!r}; it has {codes}")
    task = [ids[f"<|{language}|>"], settings["task_to_id"]["transcribe"]] if is_multilingual else []
    return [settings["decoder_start_token_id"], *task, settings["no_timestamps_token_id"]]
