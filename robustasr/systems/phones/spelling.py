"""How the words of a model are made of phones, and the phones of tied states."""

from collections.abc import Sequence

import torch
from torch import Tensor

from robustasr._batching import pad_batch
from robustasr._tensor import NEG_INF, stretch
from robustasr.decoding.vocabulary import Variant, Vocabulary
from robustasr.hmm.bank import Bank
from robustasr.hmm.topology import Chain, Topology
from robustasr.hmm.tying import Context, Split, Tree, contexts
from robustasr.recognizer.phones import Phones

_MOST_CELLS = 2**24
"""About the most trellis cells (words x items x frames x states) that are scored at once. Raising
it takes more memory and fewer steps."""


def contexts_of(phones: Phones, spoken: Sequence[str]) -> list[Context]:
    """For each state of a pronunciation: its monophone state, and the phones to either side."""
    return contexts([phones.units.index(phone) for phone in spoken], phones.size)


def vocabulary_of(phones: Phones, topology: Topology) -> Vocabulary:
    """The tied states that each pronunciation of each word passes through."""
    tree = Tree(phones.roots, [Split(*split) for split in phones.splits])
    variants = [
        Variant(label, [tree(context) for context in contexts_of(phones, spoken)], spoken)
        for label, ways in enumerate(phones.pronunciations)
        for spoken in map(str.split, ways)
    ]
    return Vocabulary(variants, range(phones.num_states, topology.num_states))


def spelled_chain(topology: Topology, rows: Sequence[Sequence[Variant]]) -> Chain:
    """Join the states of each row of pronunciations into one chain to train or score with.

    Silence is optional before, between and after the words, and never allowed within a word.
    """

    def padded(values: list[list[int]]) -> tuple[Tensor, Tensor]:
        tensors = pad_batch([torch.tensor(row) for row in values])
        return tensors[0].to(topology.first.device), tensors[1].to(topology.first.device)

    # Each state is a model of its own. `to_go` counts the states that follow it in its word, and a
    # state with any to go is joined to the next. For a word of three states and a word of two:
    #     to_go    2  1  0  1  0
    #     joined   T  T  F  T  F
    states = [[state for word in row for state in word.states] for row in rows]
    to_go = [[n for word in row for n in reversed(range(len(word.states)))] for row in rows]
    return topology.chain(*padded(states), joined=padded(to_go)[0] > 0)


def spelled_scores(
    bank: Bank, vocabulary: Vocabulary, scores: Tensor, lengths: Tensor, viterbi: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Score every word of the vocabulary by its best pronunciation.

    A recording that is too short for even the shortest word has its frames repeated.

    Args:
        bank: The models of the tied states.
        vocabulary: The states of each pronunciation.
        scores: `(batch, frames, states)` log emission scores.
        lengths: `(batch,)` numbers of frames.
        viterbi: Whether to score the best path, and not the sum over all paths.

    Returns:
        The `(batch, words)` log scores, and then `scores` and `lengths` with any repeated frames.
    """
    scores, lengths = stretch(scores, lengths, int(vocabulary.sizes[:-1].min()))
    words, parts = [[variant] for variant in vocabulary.variants[:-1]], []
    step = max(_MOST_CELLS // (int(vocabulary.sizes.max()) * scores[..., 0].numel()), 1)
    for start in range(0, len(words), step):
        chain = spelled_chain(bank.topology, words[start : start + step])
        trellis = bank.word_trellis(scores, lengths, chain)
        parts.append(trellis.best_score() if viterbi else trellis.log_likelihood())
    # The scores come as (variants x batch,), with the items varying fastest. They are laid out as
    # (batch, variants), and each word then takes the greatest among its variants.
    by_variant = torch.cat(parts).view(-1, len(lengths)).T
    labels = torch.from_numpy(vocabulary.labels[:-1]).to(lengths.device).expand_as(by_variant)
    best = by_variant.new_full((len(lengths), len(vocabulary.counts)), NEG_INF)
    return best.scatter_reduce(1, labels, by_variant, "amax"), scores, lengths
