"""What a `commands` model learns not to react to: the user's background, and near misses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor, nn

from robustasr._batching import length_buckets, pad_batch
from robustasr.data.clips import OnError, report
from robustasr.errors import InputError
from robustasr.recognizer.enhancer import Enhancer
from robustasr.systems.commands.embedded import BACKGROUND, EmbeddedWords
from robustasr.systems.commands.examples import CommandExamples
from robustasr.vq import train_codebook

_BACKGROUND_SECONDS = 1800
_FRAMES_PER_DIRECTION = 20
_CLIPS, _MOST_CLIPS = 24, 1200
"""Of each word and of all together, that are cut into parts."""
_DIRECTIONS, _MOST_DIRECTIONS = 64, 2048
"""For the near misses of each word, and of all together."""
_TOO_ALIKE = 0.6
"""A frame of a near miss with this cosine to one of a word is that word's own sound."""


def directions(embedded: EmbeddedWords, waveforms: Sequence[Tensor]) -> list[Tensor]:
    """The projected `(frames, DIM)` embeddings of each of some waveforms, at a length of one."""
    found: dict[int, Tensor] = {}
    for bucket in length_buckets([*map(len, waveforms)], 10, 2**20):
        samples, lengths = pad_batch([waveforms[index].to(embedded.centre) for index in bucket])
        embeddings, frames = embedded.embedding(samples, lengths.to(samples.device))
        rows = nn.functional.normalize(embedded.project(embeddings), dim=-1)
        found |= {n: row[:size] for n, row, size in zip(bucket, rows, frames.tolist(), strict=True)}
    return [found[index] for index in range(len(waveforms))]


def own_background(
    embedded: EmbeddedWords, enhancer: Enhancer, examples: CommandExamples, on_error: OnError
) -> Tensor:
    """`(directions, DIM)` that stand for the user's other recordings, and for near misses."""
    nothing = embedded.background[:0]
    enhanced = map(enhancer.one, _pieces(examples, on_error))
    pieces = (directions(embedded, [piece])[0] for piece in enhanced)
    others, near = torch.cat([nothing, *pieces]), _near_misses(embedded, enhancer, examples)
    sizes = (
        min(-(-len(others) // _FRAMES_PER_DIRECTION), BACKGROUND),
        min(-(-len(near) // 2), _DIRECTIONS * len(examples.words), _MOST_DIRECTIONS),
    )
    codebooks = (
        train_codebook(frames, size, "kmeans", seed=examples.seed)
        for frames, size in zip((others, near), sizes, strict=True)
        if size
    )
    return torch.cat([nothing, *codebooks])


def _near_misses(embedded: EmbeddedWords, enhancer: Enhancer, examples: CommandExamples) -> Tensor:
    """The frames of the words' halves and of their rhymes, apart from those that the words have."""
    clips, numbers = examples.clips, defaultdict(list)
    for number, item in enumerate(clips.source.utterances):
        numbers[item.text].append(number)
    most = max(min(_CLIPS, _MOST_CLIPS // len(numbers)), 1)
    words = [clips[n] for own in numbers.values() for n in own[:: -(-len(own) // most)]]
    halves = []
    for word in words:
        # The margins hold only the floor of noise, which takes the place of the other half.
        (first, last), floor = word.chunk(2), word[: clips.margin // 2]
        halves += [torch.cat([first, floor, floor]), torch.cat([floor, floor, last])]
    own = torch.cat(directions(embedded, [*map(enhancer.one, words)]))
    frames = directions(embedded, [*map(enhancer.one, [*halves, *examples.rhymes])])
    return torch.cat([each[(each @ own.T).amax(1) < _TOO_ALIKE] for each in frames])


def _pieces(examples: CommandExamples, on_error: OnError) -> Iterator[Tensor]:
    """Up to `_BACKGROUND_SECONDS` of the user's background, from the files in a seeded order."""
    items, rate, left = examples.background, examples.clips.sample_rate, float(_BACKGROUND_SECONDS)
    order = torch.randperm(len(items), generator=Generator().manual_seed(examples.seed))
    for number, index in enumerate(order.tolist()):
        item, share = items[index], max(left / (len(items) - number), 10.0)
        end = item.start + share if item.end is None else min(item.end, item.start + share)
        try:
            reading = replace(
                item.reading(warns=False), end=end, max_seconds=_BACKGROUND_SECONDS + 1
            )
            piece = torch.cat(list(reading.blocks(rate)))
        except InputError as error:
            report(error, on_error)
            continue
        yield piece
        left -= len(piece) / rate
        if left <= 0:
            return
