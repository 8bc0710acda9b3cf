"""Finding the training recordings that look wrong, and the words that are easily confused."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._batching import length_buckets, pad_batch
from robustasr._progress import Track, untracked
from robustasr._runtime.calibrator import audibility
from robustasr.data.resampling import resample
from robustasr.data.takes import is_clipped
from robustasr.data.utterance import Utterance, respelled
from robustasr.errors import InputError
from robustasr.frontend import build
from robustasr.frontend.detection import detect
from robustasr.frontend.word_span import find_word, word_bands
from robustasr.functional import dtw_pairwise
from robustasr.recognizer import Recognizer

_RATE = 8000
_EDGE_DB, _SHORT = 5.0, 0.75
"""A word is cut off if an end of its file is this near its peak, and it is shorter than usual."""
_REFERENCES, _MOST_PAIRS = 240, 4_000_000
_NEIGHBOURS = 3
_OUTLIER, _CONFUSED = 3.0, 0.25


class Audit(NamedTuple):
    """What looks wrong in a corpus."""

    recordings: list[tuple[Utterance, str]]
    """Each with the reason."""
    confusable: list[tuple[str, str]]
    """Pairs of words, the most alike first."""


@dataclass
class _Clip:
    item: Utterance
    fault: str | None
    loud_end: bool
    span: tuple[int, int]
    waveform: Tensor


@torch.no_grad()
def audit(
    recognizer: Recognizer, utterances: Sequence[Utterance], track: Track = untracked
) -> Audit:
    """Check the recordings that a recogniser was trained on.

    A model has learnt even its wrong examples, so each recording is compared with the others
    instead: by DTW, on the speech embedding if the recogniser has it, or else on MFCC.
    """
    wanted = [u for u in respelled(utterances) if not recognizer.system.is_background(u.text)]
    clips = [clip for item in track(wanted, "Checking") if (clip := _inspect(item))]
    confusable = []
    if not recognizer.config.connected:
        _mark_cut_off(clips)
        confusable = _compare(recognizer, [clip for clip in clips if clip.fault is None])
    return Audit([(clip.item, clip.fault) for clip in clips if clip.fault], confusable)


def _inspect(item: Utterance) -> _Clip | None:
    try:  # At its own rate, since resampling rounds off what was clipped.
        original = item.read(rate := item.stored_rate())
    except InputError:
        return None  # Training has named it already, as it has digital silence.
    if original.min() == original.max():
        return None
    waveform = resample(original - original.mean(), rate, _RATE)
    energies, frames = word_bands(_RATE)(waveform[None])
    if not frames or audibility(float(detect(energies, frames, 35.0)[1].max())) < 0.5:
        return _Clip(item, "is silent, or holds only noise", False, (0, 0), waveform[:0])
    levels = 10 * energies[0].exp().sum(1).log10()
    loud_end = bool(max(levels[0], levels[-1]) > levels.max() - _EDGE_DB)
    start, end = find_word(waveform, _RATE)
    before = min(start, _RATE // 2)
    kept = waveform[start - before : end + _RATE // 2].half()  # All of them stay in memory.
    fault = "is clipped" if is_clipped(original.numpy()) else None
    return _Clip(item, fault, loud_end, (before, before + end - start), kept)


def _mark_cut_off(clips: Sequence[_Clip]) -> None:
    sound, lengths = [clip for clip in clips if clip.fault is None], defaultdict(list)
    for clip in sound:
        for speaker in {None, clip.item.speaker}:
            lengths[clip.item.text, speaker].append(clip.span[1] - clip.span[0])
    for clip in sound:
        own = lengths[clip.item.text, clip.item.speaker]  # Some speakers are simply quick.
        usual = statistics.median(own if len(own) > 2 else lengths[clip.item.text, None])
        if clip.loud_end and clip.span[1] - clip.span[0] < _SHORT * usual:
            clip.fault = "is cut off"


def _tokens(recognizer: Recognizer, clips: Sequence[_Clip]) -> list[Tensor]:
    """The frames of each clip's word, at a length of one."""
    mfcc, tokens = build("mfcc", _RATE, hop_ms=20, lifter="bandpass", low_hz=100), {}
    for bucket in length_buckets([len(clip.waveform) for clip in clips], 10, 100 * _RATE):
        waveforms, lengths = pad_batch([clips[index].waveform.float() for index in bucket])
        rate = recognizer.sample_rate
        at_own_rate = resample(waveforms, _RATE, rate), lengths * rate // _RATE
        embedded = recognizer.acoustic_model.embed(*at_own_rate)
        values, hop_seconds = embedded or (mfcc(waveforms, lengths)[0], 0.02)
        hop = hop_seconds * _RATE
        for index, row in zip(bucket, values.cpu().float(), strict=True):
            first, last = (min(int(edge / hop), len(row) - 1) for edge in clips[index].span)
            tokens[index] = nn.functional.normalize(row[first : last + 1], dim=1)
    return [tokens[index] for index in range(len(clips))]


def _compare(recognizer: Recognizer, clips: Sequence[_Clip]) -> list[tuple[str, str]]:
    """Mark the clips that are more like another word, and give the pairs of words that overlap."""
    members: dict[str, list[int]] = defaultdict(list)
    for index, clip in enumerate(clips):
        members[clip.item.text].append(index)
    members = {word: own for word, own in sorted(members.items()) if len(own) > 1}
    most = max(_REFERENCES // max(len(members), 1), 5)
    if len(members) < 2 or len(clips) * most * len(members) > _MOST_PAIRS:
        return []
    tokens, words = _tokens(recognizer, clips), list(members)
    distances = torch.stack(
        [_distances(tokens, own[:: -(-len(own) // most)]) for own in members.values()], 1
    )
    # By how much each word is nearer to a recording than its own word is, as a log ratio.
    leads = {
        word: distances[own, n, None] - distances[own]
        for n, (word, own) in enumerate(members.items())
    }
    overlap = {
        (a, b): float(torch.cat([leads[a][:, j], leads[b][:, i]]).gt(0).float().mean())
        for (i, a), (j, b) in combinations(enumerate(words), 2)
    }
    confusable = sorted((p for p in overlap if overlap[p] >= _CONFUSED), key=lambda p: -overlap[p])
    rivals = {
        word: leads[word].index_fill(1, torch.tensor(n), -torch.inf).max(1)
        for n, word in enumerate(words)
    }
    every = torch.cat([rival.values for rival in rivals.values()])
    spread = 1.5 * (every - every.median()).abs().median()
    least = max(float(every.median() + _OUTLIER * spread), 0.1)
    for word, (values, indices) in rivals.items():
        for index, lead, other in zip(
            members[word], values.tolist(), indices.tolist(), strict=True
        ):
            if lead > least:
                clips[index].fault = f'is more like "{words[other]}" than "{word}"'
    return confusable


def _distances(tokens: list[Tensor], references: list[int]) -> Tensor:
    """The log of each token's mean distance from its nearest references, itself left out."""
    others, sizes = pad_batch([tokens[index] for index in references])
    table = torch.empty(len(tokens), len(references))
    for bucket in length_buckets([len(token) for token in tokens], 50, 2**15):
        rows, lengths = pad_batch([tokens[index] for index in bucket])
        table[bucket] = dtw_pairwise(rows, others, lengths, sizes, normalize=True)
    table[references, range(len(references))] = torch.inf
    count = min(_NEIGHBOURS, max(len(references) // 3, 1))
    return table.topk(count, largest=False).values.mean(1).clamp_min(1e-6).log()
