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
"""About the most seconds of the user's background that are read. Raising it covers more of that
audio, and makes training slower."""
_FRAMES_PER_DIRECTION = 20
"""The user's background gets one direction (k-means centroid) for this many embedding frames, up to
`BACKGROUND` directions. Raising it gives a smaller and coarser model."""
_CLIPS, _MOST_CLIPS = 24, 1200
"""The most clips that are cut in half to make near misses: `_CLIPS` of each word, and `_MOST_CLIPS`
of all the words together. Raising them gives more varied near misses, and takes longer."""
_DIRECTIONS, _MOST_DIRECTIONS = 64, 2048
"""The most directions that stand for near misses: `_DIRECTIONS` for each word, and
`_MOST_DIRECTIONS` in all. Raising them models near misses more finely, and makes every frame slower
to score."""
_TOO_ALIKE = 0.6
"""A frame of a near miss is dropped if its cosine to any frame of a word reaches this value, since
it is then that word's own sound. Raising it lets sounds closer to the words count as background."""


def directions(embedded: EmbeddedWords, waveforms: Sequence[Tensor]) -> list[Tensor]:
    """The `(frames, DIM)` projected embeddings of each waveform, scaled to unit length."""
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
    """The `(directions, DIM)` k-means centroids of the user's background, then of the near misses.

    Args:
        embedded: Gives the pretrained embedding and its projection.
        enhancer: The system's enhancer, through which all the audio passes first.
        examples: The words, their synthetic rhymes, and the user's background recordings.
        on_error: What to do about a background file that cannot be read.
    """
    nothing = embedded.background[:0]  # Lets `torch.cat` work when there are no frames.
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
    """The `(frames, DIM)` embeddings of half words and of rhymes, less the words' own sounds."""
    clips, numbers = examples.clips, defaultdict(list)
    for number, item in enumerate(clips.source.utterances):
        numbers[item.text].append(number)
    most = max(min(_CLIPS, _MOST_CLIPS // len(numbers)), 1)
    words = [clips[n] for own in numbers.values() for n in own[:: -(-len(own) // most)]]
    halves = []
    for word in words:
        # A copy's margin holds only faint noise. A margin of that noise replaces the missing half.
        (first, last), floor = word.chunk(2), word[: clips.margin // 2]
        halves += [torch.cat([first, floor, floor]), torch.cat([floor, floor, last])]
    own = torch.cat(directions(embedded, [*map(enhancer.one, words)]))
    frames = directions(embedded, [*map(enhancer.one, [*halves, *examples.rhymes])])
    return torch.cat([each[(each @ own.T).amax(1) < _TOO_ALIKE] for each in frames])


def _pieces(examples: CommandExamples, on_error: OnError) -> Iterator[Tensor]:
    """The start of each background recording, in a seeded order, up to about `_BACKGROUND_SECONDS`.

    Each recording may fill an equal share of the time that is left, and at least ten seconds.
    """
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
