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
"""The sample rate, in hertz, at which recordings are inspected and kept in memory."""
_EDGE_DB = 5.0
"""A recording has a loud end if its first or last frame is within this many decibels of its loudest
frame. Raising it flags more recordings as cut off."""
_SHORT = 0.75
"""A recording with a loud end is cut off if its word is shorter than this fraction of the word's
median length. Raising it flags more recordings."""
_REFERENCES = 240
"""How many recordings, shared equally among the words, serve as the references that every recording
is compared with. Each word may have at least five. Raising it makes the audit slower."""
_MOST_PAIRS = 4_000_000
"""The comparison is skipped if it would need DTW on more pairs of recordings than this. Raising it
lets larger corpora be compared, which takes longer."""
_NEIGHBOURS = 3
"""A recording's distance from a word is the mean over at most this many of the word's nearest
references. Raising it lessens the influence of a single odd reference."""
_OUTLIER = 3.0
"""A recording is flagged as more like another word if that word's lead lies this many robust
standard deviations above the median lead of all recordings. Raising it flags fewer recordings."""
_CONFUSED = 0.25
"""Two words are confusable if at least this fraction of their recordings are nearer to the other
word than to their own. Raising it reports fewer pairs."""


class Audit(NamedTuple):
    """What looks wrong in a corpus."""

    recordings: list[tuple[Utterance, str]]
    """The suspect recordings, each with the reason, such as "is clipped"."""
    confusable: list[tuple[str, str]]
    """The pairs of words that are easily confused, the most alike first."""


@dataclass
class _Clip:
    """What the audit knows of one recording."""

    item: Utterance
    fault: str | None
    """Why the recording is suspect, or None if nothing has been found."""
    loud_end: bool
    """Whether the first or the last frame is within `_EDGE_DB` of the loudest frame."""
    span: tuple[int, int]
    """The start and the end of the word, in samples of `waveform`."""
    waveform: Tensor
    """The word with up to half a second on each side, at `_RATE`."""


@torch.no_grad()
def audit(
    recognizer: Recognizer, utterances: Sequence[Utterance], track: Track = untracked
) -> Audit:
    """Check the recordings that a recogniser was trained on.

    A model has learnt even its wrong examples, so its own scores would not reveal them. Each
    recording is compared with the other recordings instead: by DTW, on the speech embedding if the
    recogniser has one, or else on MFCC. Word strings are only checked for silence and clipping.

    Args:
        recognizer: The trained recogniser.
        utterances: Its training recordings. Those labelled as background are skipped.
        track: Wraps the loop over the recordings, to show progress.
    """
    wanted = [u for u in respelled(utterances) if not recognizer.system.is_background(u.text)]
    clips = [clip for item in track(wanted, "Checking") if (clip := _inspect(item))]
    confusable = []
    if not recognizer.config.connected:
        _mark_cut_off(clips)
        confusable = _compare(recognizer, [clip for clip in clips if clip.fault is None])
    return Audit([(clip.item, clip.fault) for clip in clips if clip.fault], confusable)


def _inspect(item: Utterance) -> _Clip | None:
    """Find a recording's word, and check it for silence and clipping; None if it is unusable."""
    try:  # Read at the file's own rate, since resampling would round off clipped peaks.
        original = item.read(rate := item.stored_rate())
    except InputError:
        return None  # Training has already reported unreadable files and digital silence.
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
    kept = waveform[start - before : end + _RATE // 2].half()  # Every clip stays in memory.
    fault = "is clipped" if is_clipped(original.numpy()) else None
    return _Clip(item, fault, loud_end, (before, before + end - start), kept)


def _mark_cut_off(clips: Sequence[_Clip]) -> None:
    """Set the `fault` of each clip that has a loud end and is much shorter than is usual.

    The usual length is the median of the word as this speaker says it, or as all speakers do if
    this speaker has fewer than three recordings of the word.
    """
    faultless, lengths = [clip for clip in clips if clip.fault is None], defaultdict(list)
    for clip in faultless:
        for speaker in {None, clip.item.speaker}:
            lengths[clip.item.text, speaker].append(clip.span[1] - clip.span[0])
    for clip in faultless:
        own = lengths[clip.item.text, clip.item.speaker]  # Some speakers are simply quick.
        usual = statistics.median(own if len(own) > 2 else lengths[clip.item.text, None])
        if clip.loud_end and clip.span[1] - clip.span[0] < _SHORT * usual:
            clip.fault = "is cut off"


def _tokens(recognizer: Recognizer, clips: Sequence[_Clip]) -> list[Tensor]:
    """The `(frames, dim)` features of each clip's word, with every frame scaled to unit norm."""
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
    """Set the `fault` of clips that are more like another word; return the confusable pairs."""
    members: dict[str, list[int]] = defaultdict(list)
    for index, clip in enumerate(clips):
        members[clip.item.text].append(index)
    members = {word: own for word, own in sorted(members.items()) if len(own) > 1}
    per_word = max(_REFERENCES // max(len(members), 1), 5)
    if len(members) < 2 or len(clips) * per_word * len(members) > _MOST_PAIRS:
        return []
    tokens, words = _tokens(recognizer, clips), list(members)
    # distances[clip, word] is a log distance. A word's references are every nth of its clips, with
    # n = ceil(clips / per_word).
    distances = torch.stack(
        [_distances(tokens, own[:: -(-len(own) // per_word)]) for own in members.values()], 1
    )
    # leads[word] is (clips of that word, words): the log of a clip's distance from its own word
    # over its distance from each word. A positive lead means that the other word is nearer.
    leads = {
        word: distances[own, n, None] - distances[own]
        for n, (word, own) in enumerate(members.items())
    }
    overlap = {
        (a, b): float(torch.cat([leads[a][:, j], leads[b][:, i]]).gt(0).float().mean())
        for (i, a), (j, b) in combinations(enumerate(words), 2)
    }
    confusable = sorted((p for p in overlap if overlap[p] >= _CONFUSED), key=lambda p: -overlap[p])
    # For each clip, the greatest lead of a word other than its own, and the index of that word.
    rivals = {
        word: leads[word].index_fill(1, torch.tensor(n), -torch.inf).max(1)
        for n, word in enumerate(words)
    }
    rival_leads = torch.cat([rival.values for rival in rivals.values()])
    spread = 1.5 * (rival_leads - rival_leads.median()).abs().median()
    outlier_lead = max(float(rival_leads.median() + _OUTLIER * spread), 0.1)
    for word, (values, indices) in rivals.items():
        for index, lead, other in zip(
            members[word], values.tolist(), indices.tolist(), strict=True
        ):
            if lead > outlier_lead:
                clips[index].fault = f'is more like "{words[other]}" than "{word}"'
    return confusable


def _distances(tokens: list[Tensor], references: list[int]) -> Tensor:
    """The log of each clip's mean DTW distance from the nearest references of one word.

    Args:
        tokens: The `(frames, dim)` features of every clip.
        references: The indices of the clips that stand for the word. A reference is never compared
            with itself.

    Returns:
        `(clips,)` log distances.
    """
    others, sizes = pad_batch([tokens[index] for index in references])
    table = torch.empty(len(tokens), len(references))
    for bucket in length_buckets([len(token) for token in tokens], 50, 2**15):
        rows, lengths = pad_batch([tokens[index] for index in bucket])
        table[bucket] = dtw_pairwise(rows, others, lengths, sizes, normalize=True)
    table[references, range(len(references))] = torch.inf
    count = min(_NEIGHBOURS, max(len(references) // 3, 1))
    return table.topk(count, largest=False).values.mean(1).clamp_min(1e-6).log()
