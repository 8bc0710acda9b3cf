import itertools

import torch

from robustasr.hmm.tying import EDGE, Tree, contexts, grow
from robustasr.vq.gaussians import expand


def test_contexts_stop_at_the_edges_of_a_word():
    assert contexts([2, 0], 2) == [(4, EDGE, 0), (5, EDGE, 0), (0, 2, EDGE), (1, 2, EDGE)]


def test_the_tree_splits_where_context_matters_and_places_an_unseen_one_by_its_like():
    """Phones 1 to 3 sound alike, as do 4 to 6. Phone 0 changes after the first three."""
    seen = [c for c in itertools.product(range(7), range(7), [EDGE]) if c[:2] != (0, 3)]
    means = [
        (root > 0) * (5 if root < 4 else -5) + 2.0 * (root == 0 < left < 4)
        for root, left, _ in seen
    ]
    sums = (
        expand(torch.tensor(means)[:, None, None] + torch.randn(len(seen), 50, 8)).sum(1).double()
    )
    splits = grow(torch.tensor(seen), sums, 7, 1, least_frames=100, most=100)
    tree = Tree(7, splits)
    assert len(splits) == 1
    assert tree((0, 1, EDGE)) == tree((0, 2, EDGE)) == tree((0, 3, EDGE)) != tree((0, 5, EDGE))
    assert grow(torch.tensor(seen), sums, 7, 1, least_frames=160, most=100) == []
