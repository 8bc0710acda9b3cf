"""Whisper (Radford et al., "Robust speech recognition via large-scale weak supervision").

The layers are those of `transformers`. They are called from here, so that the encoder takes only
as much audio as there is, and all the rows of a search share what they have in common.
"""

import math
import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robustasr._batching import pad_batch
from robustasr._tensor import length_mask
from robustasr.errors import InputError
from robustasr.pretrained.checkpoints import locate, read_json, read_network
from robustasr.pretrained.packing import pack_linear_layers

RATE, HOP, MAX_SECONDS = 16_000, 160, 30
FRAME_SECONDS = 0.02
"""Of the encoder's output."""
_EACH_STEP = r"proj_out|.*decoder\.(?!.*encoder_attn\.[kv]_proj).*"
"""The names of the layers that run for each token, and not once for all the frames."""
_queries = threading.local()
"""The cross-attention's queries in the step that this thread is running."""


class Whisper:
    """A checkpoint's network and its tokens. Nothing in it changes, so threads may share it."""

    def __init__(self, folder: Path, device: torch.device, dtype: torch.dtype) -> None:
        self.folder, self.settings = folder, settings_of(folder)
        network = read_network(
            folder, "whisper", "WhisperForConditionalGeneration", attn_implementation="sdpa"
        ).to(device, dtype)
        self.encoder, self.decoder = network.model.encoder, network.model.decoder
        # Of several tokens that end a text, the first is the one after those of the text itself.
        self.end, self.like = (
            int(np.min(self.settings["eos_token_id"])),
            torch.zeros(0).to(device, dtype),
        )
        self.most_tokens = network.config.max_target_positions - 5  # The prompt has up to four.
        layers, heads = network.config.decoder_layers, network.config.decoder_attention_heads
        upper = [(layer, head) for layer in range(layers // 2, layers) for head in range(heads)]
        named = self.settings.get("alignment_heads") or []
        # A distilled network may still name the heads of its teacher, which has more layers.
        are_its_own = named and all(layer < layers and head < heads for layer, head in named)
        self.heads = named if are_its_own else upper
        """Those whose cross-attention follows the speech."""
        if device.type == "cpu" and dtype == torch.float32:
            pack_linear_layers(network, few_rows=_EACH_STEP)
        self.output = network.proj_out
        for layer in self.decoder.layers:
            layer.encoder_attn.q_proj.register_forward_hook(lambda *x: _queries.all.append(x[2]))
        from transformers.audio_utils import mel_filter_bank

        bands = network.config.num_mel_bins
        filters = mel_filter_bank(201, bands, 0, RATE / 2, RATE, "slaney", "slaney")
        self.filters = torch.from_numpy(filters).to(self.like).T

    @cached_property
    def pieces(self) -> list[bytes]:
        """The bytes of each text token. The files write them as GPT-2's printable characters."""
        plain = self.folder / "vocab.json"
        stored = read_json(plain if plain.exists() else self.folder / "tokenizer.json")
        ids = stored if plain.exists() else stored["model"]["vocab"]
        moved = (*range(33), *range(127, 161), 173)
        table = {256 + number: byte for number, byte in enumerate(moved)}
        texts = {token: text for text, token in ids.items()}
        return [texts[token].translate(table).encode("latin-1") for token in range(self.end)]

    @cached_property
    def silence(self) -> Tensor:
        """Three seconds of it, encoded."""
        with torch.inference_mode(False):
            return self.encode(self.like.new_zeros(3 * RATE))

    def encode(self, waveform: Tensor) -> Tensor:
        """`(samples,)` to `(frames, dim)`, with as much of the table of positions as they need."""
        encoder, window = self.encoder, torch.hann_window(400).to(waveform)
        spectrum = torch.stft(waveform, 400, HOP, window=window, return_complex=True)
        log_mel = (self.filters @ spectrum[:, :-1].abs().square()).clamp_min(1e-10).log10()
        hidden = (log_mel.clamp_min(log_mel.max() - 8)[None] + 4) / 4
        hidden = nn.functional.gelu(encoder.conv2(nn.functional.gelu(encoder.conv1(hidden)))).mT
        hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
        for layer in encoder.layers:
            hidden = layer(hidden, None)
        return encoder.layer_norm(hidden)[0]


class TokenScorer:
    """The decoder's memory of a batch of encoded recordings.

    All the rows of an item lie in one sequence, as a tree in which a token attends to its
    ancestors. So a beam neither copies nor reorders what is kept.
    """

    def __init__(self, whisper: Whisper, encoded: Sequence[Tensor], prompt: Sequence[int]) -> None:
        from transformers import DynamicCache, EncoderDecoderCache

        self.whisper, self.prompt = whisper, tuple(prompt)
        self.audio, lengths = pad_batch(list(encoded))
        self.heard = length_mask(lengths.to(self.audio.device), self.audio.shape[1])[:, None, None]
        self.cache = EncoderDecoderCache(DynamicCache(), DynamicCache())
        self.items, self.size = list(range(len(encoded))), 0
        self.slots: list[dict[tuple[int, ...], list[int]]] = [{(): []} for _ in encoded]
        """For each item and row, where its tokens lie in the sequence."""
        self.queries: list[list[Tensor]] = [[] for _ in encoded]
        starts = [self.prompt[: size + 1] for size in range(len(prompt))]
        hidden = self._run(dict.fromkeys(self.items, starts))
        self._first = self.whisper.output(hidden[:, [0, -1]]).log_softmax(-1)
        self.no_speech = self._first[:, 0, whisper.settings["no_timestamps_token_id"] - 1].tolist()
        """The log probability that each item holds no speech."""
        keys = [layer.keys for layer in self.cache.cross_attention_cache.layers]
        self.keys = torch.stack([keys[layer][:, head] for layer, head in whisper.heads], 1)

    def __call__(self, rows: dict[int, list[tuple[int, ...]]]) -> dict[int, Tensor]:
        """The `(rows, tokens + 1)` log probabilities of the next text token, or of the end.

        A row must be one token longer than an earlier row of this call or of another.
        """
        if all(own == [()] for own in rows.values()):
            return {item: self._first[item, 1:, : self.whisper.end + 1] for item in rows}
        hidden = self._run({item: [self.prompt + row for row in own] for item, own in rows.items()})
        counts = [len(own) for own in rows.values()]
        used = torch.cat([each[:count] for each, count in zip(hidden, counts, strict=True)])
        scores = self.whisper.output(used).log_softmax(-1)[:, : self.whisper.end + 1]
        return dict(zip(rows, scores.cpu().split(counts), strict=True))

    def score(self, texts: Sequence[tuple[int, ...]]) -> list[list[float]]:
        """The log probability of each token and of the end, for texts of the first item."""
        rows = list(dict.fromkeys(text[: size + 1] for text in texts for size in range(len(text))))
        scores: dict[tuple[int, ...], Tensor] = {(): self({0: [()]})[0][0]}
        scores.update(zip(rows, self({0: rows})[0] if rows else (), strict=True))
        return [
            [float(scores[text[:n]][token]) for n, token in enumerate((*text, -1))]
            for text in texts
        ]

    def attention(self, item: int, tokens: tuple[int, ...], frames: int) -> Tensor:
        """`(heads, tokens + 1, frames)`: where the decoder looked for each token and the end."""
        slots = self.slots[item][self.prompt + tokens][len(self.prompt) - 1 :]
        queries = torch.cat(self.queries[item], 1)[:, slots]
        products = queries @ self.keys[item, :, :frames].mT
        return (products / math.sqrt(queries.shape[2])).softmax(-1)

    def _run(self, rows: dict[int, list[tuple[int, ...]]]) -> Tensor:
        """The decoder's `(items, rows, dim)` output after the last token of each row."""
        decoder, device = self.whisper.decoder, self.audio.device
        if list(rows) != self.items:
            kept = torch.tensor([self.items.index(item) for item in rows], device=device)
            self.cache.batch_select_indices(kept)
            self.items, self.audio, self.heard = list(rows), self.audio[kept], self.heard[kept]
        width = max(map(len, rows.values()))
        inputs = np.zeros((2, len(rows), width), np.int64)
        visible = np.zeros((len(rows), 1, width, self.size + width), bool)
        visible[..., 0] = True  # Also for the rows that only fill the batch.
        for number, (item, own) in enumerate(rows.items()):
            for place, row in enumerate(own):
                slots = self.slots[item][row] = [*self.slots[item][row[:-1]], self.size + place]
                inputs[:, number, place] = row[-1], len(row) - 1
                visible[number, 0, place, slots] = True
        tokens, positions = torch.from_numpy(inputs).to(device)
        mask = torch.from_numpy(visible).to(device)
        hidden = decoder.embed_tokens(tokens) + decoder.embed_positions.weight[positions]
        _queries.all, self.size = [], self.size + width
        for layer in decoder.layers:
            hidden = layer(hidden, mask, self.audio, self.heard, self.cache)
        size = decoder.layers[0].encoder_attn.head_dim
        heads = [_queries.all[layer].split(size, -1)[head] for layer, head in self.whisper.heads]
        for item, own in zip(rows, torch.stack(heads, 1), strict=True):
            self.queries[item].append(own)
        return decoder.layer_norm(hidden)


@lru_cache(2)
def load(name: str, revision: str | None, device: torch.device, dtype: torch.dtype) -> Whisper:
    """A checkpoint, which all the recognisers that name it share."""
    with torch.inference_mode(False):
        return Whisper(locate(name, revision), device, dtype)


def settings_of(folder: Path) -> dict[str, Any]:
    """The special tokens of a checkpoint."""
    if read_json(folder / "config.json").get("model_type") != "whisper":
        raise InputError(f"{folder}: is not a checkpoint of Whisper")
    settings = read_json(folder / "generation_config.json")
    needed = {"eos_token_id", "decoder_start_token_id", "no_timestamps_token_id"}
    if missing := {key for key in needed if settings.get(key) in (None, [])}:
        raise InputError(f"{folder}: generation_config.json lacks {', '.join(sorted(missing))}")
    return settings


def prompt_for(settings: dict[str, Any], language: str, name: str) -> list[int]:
    """The tokens that ask for a transcript in a language."""
    is_multilingual = settings.get("is_multilingual", "lang_to_id" in settings)
    ids: Any = settings["lang_to_id"] if is_multilingual else {"<|en|>": None}
    if f"<|{language}|>" not in ids:
        codes = " ".join(sorted(code.strip("<|>") for code in ids))
        raise InputError(f"{name}: lacks the language {language!r}; it has {codes}")
    task = [ids[f"<|{language}|>"], settings["task_to_id"]["transcribe"]] if is_multilingual else []
    return [settings["decoder_start_token_id"], *task, settings["no_timestamps_token_id"]]
