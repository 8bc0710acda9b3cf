import functools
import math
import warnings

import numpy as np
import pytest
import torch
from dtaidistance import dtw_ndim
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustasr import dtw
from robustasr import functional as RF

pytestmark = pytest.mark.filterwarnings("ignore:.*no path")


def sequences(lengths, dtype=torch.float64):
    values = torch.randn(len(lengths), max(lengths), 3, dtype=dtype)
    values[torch.arange(max(lengths)) >= torch.tensor(lengths)[:, None]] = torch.nan
    return values, torch.tensor(lengths)


def naive(costs, steps="symmetric", band=None, gamma=0):
    @functools.cache
    def best(i, j, may_stay=True):
        if i < 0 or j < 0 or (band is not None and abs(i - j) > band):
            return math.inf
        if i == j == 0:
            return float(costs[0, 0])
        if steps == "itakura":
            before = [best(i - 1, j - 1), best(i - 1, j - 2), *[best(i - 1, j, False)] * may_stay]
        else:
            before = [best(i - 1, j), best(i, j - 1), best(i - 1, j - 1)]
        soft = -gamma * np.logaddexp.reduce(-np.array(before) / gamma) if gamma else min(before)
        return float(costs[i, j]) + soft

    return best(costs.shape[0] - 1, costs.shape[1] - 1)


@given(
    pairs=st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=4),
    steps=st.sampled_from(["symmetric", "itakura"]),
    metric=st.sampled_from(["euclidean", "projection"]),
    band=st.none() | st.integers(0, 4),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_distances_and_paths_agree_with_a_naive_loop(pairs, steps, metric, band, dtype):
    (x, n), (y, m) = (sequences(lengths, dtype) for lengths in zip(*pairs, strict=True))
    options = {"steps": steps, "metric": metric, "band": band}
    result, table = (
        RF.dtw(x, y, n, m, return_path=True, **options),
        RF.dtw_pairwise(x, y, n, m, **options),
    )
    costs = [
        [RF.distances(a[:i], b[:j], metric) for b, j in zip(y, m, strict=True)]
        for a, i in zip(x, n, strict=True)
    ]
    expected = torch.tensor(
        [[naive(cell, steps, band) for cell in row] for row in costs], dtype=dtype
    )
    assert_close(table, expected, atol=1e-4, rtol=1e-4)
    assert_close(result.distance, expected.diagonal(), atol=1e-4, rtol=1e-4)
    for item, path in enumerate(result.path):
        path = path[path[:, 0] >= 0]
        if result.distance[item].isinf():
            assert not len(path)
            continue
        assert path[[0, -1]].tolist() == [[0, 0], [n[item] - 1, m[item] - 1]]
        assert_close(costs[item][item][path[:, 0], path[:, 1]].sum(), expected[item, item])


def test_all_pairs_agree_with_dtaidistance_across_chunks(device, backend):
    (x, n), (y, m) = (
        sequences(torch.randint(5, 90, (k,)).tolist(), torch.float32) for k in (50, 40)
    )
    series = [z[:k].double().numpy() for z, k in [*zip(x, n, strict=True), *zip(y, m, strict=True)]]
    expected = dtw_ndim.distance_matrix_fast(series)[:50, 50:] ** 2
    result = dtw.DTW(normalize=True).pairwise(x.to(device), y.to(device), n, m).cpu()
    np.testing.assert_allclose(result * (n[:, None] + m), expected, rtol=1e-4)


def test_empty_sequences_are_infinitely_far():
    x, lengths = torch.randn(2, 4, 3), torch.tensor([0, 4])
    assert RF.dtw(x, x, lengths).distance.isinf().tolist() == [True, False]
    assert RF.dtw_pairwise(x, x[:, :0]).isinf().all()
    assert RF.soft_dtw(x, x, lengths).isinf().tolist() == [True, False]


@pytest.mark.parametrize(
    "function",
    [
        lambda *a: RF.dtw(*a).distance,
        lambda *a: RF.dtw_pairwise(*a, metric="projection", normalize=True),
        lambda *a: RF.soft_dtw(*a, gamma=0.5),
        dtw.SoftDTW(band=2, divergence=True),
        lambda *a: RF.subsequence_dtw(*a).distance,
    ],
)
def test_gradcheck_with_unequal_lengths(function):
    (x, n), (y, m) = sequences([5, 3, 1]), sequences([4, 5, 2])
    assert gradcheck(lambda x, y: function(x, y, n, m), (x.requires_grad_(), y.requires_grad_()))


def test_soft_dtw_follows_its_recursion_and_tends_to_dtw(device):
    (x, n), (y, m) = sequences([7, 4]), sequences([5, 8])
    expected = naive(RF.distances(x[1, :4], y[1]), gamma=2.0)
    x, y = x.to(device), y.to(device)
    assert RF.soft_dtw(x, y, n, m, gamma=2.0)[1].item() == pytest.approx(expected)
    assert_close(
        RF.soft_dtw(x, y, n, m, gamma=1e-4), RF.dtw(x, y, n, m).distance, atol=1e-3, rtol=0
    )
    assert RF.soft_dtw(x, x, n, n, divergence=True).abs().max() < 1e-9
    assert (RF.soft_dtw(x, y, n, m, divergence=True) > 0).all()


def test_templates_cover_each_cluster_pooled_or_per_speaker():
    levels = torch.tensor([0.0, 10, 20, 30]).repeat(6)
    features = levels[:, None, None] + 0.1 * torch.randn(24, 8, 2)
    labels, speakers = (levels >= 20).long(), torch.arange(24) // 12
    model = dtw.Templates(2, num_models=2, num_templates=2)
    model.fit(features, None, labels)
    assert sorted(model.templates.mean((1, 2)).round().tolist()) == [0, 10, 20, 30]
    model.fit(features, None, labels, speakers)
    assert len(model.templates) == 8
    assert torch.equal(model(features).argmax(1), labels)


@pytest.mark.parametrize(
    "function", [lambda *a, **k: RF.dtw(*a, **k)[0], RF.dtw_pairwise, RF.soft_dtw]
)
def test_a_band_that_leaves_no_path_is_told_and_a_slanted_one_has_a_path(function, recwarn):
    x, y = torch.randn(1, 15, 2), torch.randn(1, 12, 2)
    assert function(x, y, band=2, slanted=True).isfinite() and function(x, y, band=3).isfinite()
    assert not recwarn
    with pytest.warns(UserWarning, match="band=2 .* slanted=True"):
        assert function(x, y, band=2).isinf()


@given(n=st.integers(1, 9), m=st.integers(1, 9))
def test_itakuras_steps_warn_exactly_when_they_find_no_path(n, m):
    with warnings.catch_warnings(record=True, action="always") as told:
        distance = RF.dtw(torch.randn(1, n, 1), torch.randn(1, m, 1), steps="itakura").distance
    assert bool(distance.isinf()) == bool(told)


@given(st.lists(st.tuples(st.integers(1, 20), st.integers(1, 20)), min_size=1), st.integers(0, 3))
def test_a_slanted_band_follows_each_pairs_own_diagonal(pairs, band):
    (x, n), (y, m) = (sequences(lengths) for lengths in zip(*pairs, strict=True))
    expected = []
    for a, b, (i, j) in zip(x, y, pairs, strict=True):
        # With both sequences scaled to a length of one, the diagonal is where their times agree.
        times = [np.arange(k) / max(k - 1, 1) for k in (i, j)]
        apart = abs(times[0][:, None] - times[1]) * (min(i, j) - 1)
        far = torch.tensor(apart > band + 0.5 + 1e-9)
        expected.append(naive(RF.distances(a[:i], b[:j]).masked_fill(far, math.inf)))
    options = {"band": band, "slanted": True}
    assert np.isfinite(expected).all()
    assert RF.dtw(x, y, n, m, **options).distance.tolist() == pytest.approx(expected)
    assert RF.dtw_pairwise(x, y, n, m, **options).diagonal().tolist() == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 9)), min_size=1, max_size=3))
def test_a_subsequence_is_the_best_of_all_stretches(pairs):
    (x, n), (y, m) = (sequences(lengths) for lengths in zip(*pairs, strict=True))
    found = zip(*(part.tolist() for part in RF.subsequence_dtw(x, y, n, m)), strict=True)
    for a, b, (i, j), (distance, *span) in zip(x, y, pairs, found, strict=True):
        costs = RF.distances(a[:i], b[:j])
        every = [(naive(costs[:, s:e]), [s, e]) for s in range(j) for e in range(s + 1, j + 1)]
        assert (distance, span) == (pytest.approx(min(every)[0]), min(every)[1])


def test_one_query_is_found_in_every_series_at_any_speed(backend):
    query, series = torch.randn(1, 20, 3), torch.randn(3, 500, 3)
    series[0, 7:27], series[1, 400:440] = query, query.repeat_interleave(2, 1)
    distance, start, end = RF.subsequence_dtw(query, series, None, torch.tensor([500, 500, 0]))
    assert distance.tolist() == pytest.approx([0, 0, math.inf], abs=1e-3)
    assert_close(
        torch.stack([start, end]), torch.tensor([[7, 400, 0], [27, 440, 0]]), atol=1, rtol=0
    )


def test_soft_dtw_has_second_derivatives_and_takes_function_transforms():
    (x, n), (y, m) = sequences([4, 2]), sequences([3, 5])

    def function(x):
        return RF.soft_dtw(x, y, n, m, gamma=0.5, band=3).sum()

    assert torch.autograd.gradgradcheck(function, [x.requires_grad_()])
    assert_close(torch.func.grad(function)(x), torch.autograd.grad(function(x), x)[0])
    assert_close(torch.vmap(function)(torch.stack([x, 2 * x]))[1], function(2 * x))
