"""Whisper as `transformers` runs it, and the sentence of a grammar that is nearest to its text."""

import heapq
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher
from functools import cache

import numpy as np
import torch
from num2words import num2words
from torch import Tensor
from transformers import WhisperFeatureExtractor, WhisperForConditionalGeneration, WhisperTokenizer
from transformers.utils import logging

from robustasr._runtime.language.automaton import NO_WORD, Automaton
from robustasr.pretrained.checkpoints import PINNED


def plain_whisper(checkpoint: str) -> Callable[[Tensor], str]:
    """A function from samples at 16 kHz to English text, by greedy `generate`."""
    logging.set_verbosity_error()
    network, features, tokens = (
        part.from_pretrained(checkpoint, revision=PINNED.get(checkpoint))
        for part in (WhisperForConditionalGeneration, WhisperFeatureExtractor, WhisperTokenizer)
    )

    @torch.no_grad()
    def hear(samples: Tensor) -> str:
        inputs = features(samples.numpy(), sampling_rate=16_000, return_tensors="pt")
        found = network.generate(**inputs, language="en", task="transcribe", max_new_tokens=60)
        return tokens.decode(found[0], skip_special_tokens=True)

    return hear


@cache
def _unlikeness(first: str, second: str) -> float:
    return 1 - SequenceMatcher(None, first, second).ratio()


def nearest_sentence(text: str, automaton: Automaton, words: Sequence[str]) -> str:
    """By edit distance in words. Replacing one costs as much as their letters differ."""
    text = re.sub(r"\d+", lambda number: f" {num2words(int(number[0]))} ", text.lower())
    heard, arcs = re.findall(r"[\w']+", re.sub(r"\boz\b", "ounce", text)), defaultdict(list)
    for source, target, label in zip(*(part.tolist() for part in automaton[:3]), strict=True):
        arcs[source].append((target, () if label == NO_WORD else (words[label],)))
    queue, seen = [(0.0, 0, 0, ())], set()
    while True:
        cost, node, place, said = heapq.heappop(queue)
        if place == len(heard) and automaton.final[node] > -np.inf:
            return " ".join(said)
        if place > len(heard) or (node, place) in seen:
            continue
        seen.add((node, place))
        heapq.heappush(queue, (cost + 1, node, place + 1, said))
        for target, word in arcs[node]:
            heapq.heappush(queue, (cost + len(word), target, place, said + word))
            for count in (1, 2) * len(word):  # Whisper may write one word as two.
                more = _unlikeness(word[0].lower(), "".join(heard[place : place + count]))
                heapq.heappush(queue, (cost + more * count, target, place + count, said + word))
