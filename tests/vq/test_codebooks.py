import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustasr import InputError, vq
from robustasr import functional as RF


def test_distances_follow_their_definitions(device):
    x, y = torch.randn(5, 3, device=device) + 100, torch.randn(4, 3, device=device) + 100
    assert_close(RF.distances(x, y), (x[:, None] - y).square().sum(-1), atol=1e-4, rtol=1e-4)
    x, y = x - 100, y - 100
    cosine = torch.cosine_similarity(x[:, None], y, dim=-1)
    assert_close(RF.distances(x, y, "projection"), x.norm(dim=1, keepdim=True) * (1 - cosine))


def test_lbg_finds_separate_clusters_and_is_seeded(device):
    centres = 20 * torch.randn(5, 3, device=device)
    frames = centres.repeat(100, 1) + torch.randn(500, 3, device=device)
    codebook = vq.train_codebook(frames, 5, seed=3)
    assert torch.cdist(centres, codebook).amin(1).max() < 0.5
    assert_close(codebook, vq.train_codebook(frames, 5, seed=3))


@pytest.mark.parametrize("method", ["lbg", "kmeans"])
def test_empty_cells_are_repaired(method):
    frames = torch.cat([torch.zeros(200, 2), torch.randn(20, 2)])
    codebook = vq.train_codebook(frames, 8, method)
    assert len(RF.distances(frames, codebook).argmin(1).unique()) == 8


def test_fewer_frames_than_codewords_is_refused():
    with pytest.raises(InputError, match="64 codewords.*there are 10"):
        vq.train_codebook(torch.randn(10, 2), 64)


def test_multilabel_weights_and_their_gradient():
    x, codebook = torch.randn(6, 3).double().requires_grad_(), torch.randn(8, 3).double()
    inverse = torch.cdist(x, codebook) ** -2
    inverse = inverse * (inverse >= inverse.topk(3).values[:, -1:])
    assert_close(RF.multilabel(x, codebook, 3), inverse / inverse.sum(1, keepdim=True))
    assert gradcheck(lambda x: RF.multilabel(x, codebook, 3), x)


def test_a_frame_on_a_codeword_takes_all_the_weight():
    codebook = torch.randn(8, 3)
    x = codebook.clone().requires_grad_()
    weights = RF.multilabel(x, codebook, 5)
    (weights * torch.randn(8, 8)).sum().backward()
    assert_close(weights, torch.eye(8))
    assert x.grad.isfinite().all()
