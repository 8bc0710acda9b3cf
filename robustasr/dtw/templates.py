"""Word recognition by the nearest template (Ephraim, Wilpon and Rabiner, section 3)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from robustasr._tensor import check_finite, resolve_lengths, zero_padding
from robustasr.dtw.alignment import DTW, dtw_pairwise
from robustasr.errors import InputError, check_range
from robustasr.vq.distances import PRODUCT, distance_factors, distances

_MOST_TOKENS = 400
"""The most examples in a group that is clustered; a larger group is thinned evenly. Clustering
compares all pairs, so its time grows with the square of this number."""


def cluster_centres(distances: Tensor, count: int, iterations: int = 10) -> Tensor:
    """Cluster by modified k-means on `(tokens, tokens)` distances, and give up to `count` centres.

    Clusters are added one by one, and each new one starts from the token that is farthest from any
    centre. A centre is the member with the least summed distance from the others.
    """
    distances = distances.clamp_max(distances.nan_to_num(posinf=0.0).max() * 2 + 1)
    distances = distances.fill_diagonal_(0.0)
    centres = distances.sum(0).argmin()[None]
    for size in range(2, min(count, len(distances)) + 1):
        remoteness = distances[:, centres].amin(1).index_fill(0, centres, -1.0)
        centres = torch.cat([centres, remoteness.argmax()[None]])
        clusters = torch.arange(size, device=distances.device)
        for _ in range(iterations):
            nearest = distances[:, centres].argmin(1).index_copy(0, centres, clusters)
            members = nearest == clusters[:, None]
            spread = members.to(distances.dtype) @ distances
            centres = spread.masked_fill(~members, math.inf).argmin(1)
    return centres


def _enclosed(sequences: Tensor, lengths: Tensor, frame: Tensor) -> Tensor:
    """Put `frame`, which broadcasts, before and after each of `(batch, frames, dim)` sequences."""
    padded = nn.functional.pad(sequences, (0, 0, 1, 1))
    time = torch.arange(padded.shape[1], device=padded.device)
    inside = (time > 0) & (time <= lengths[:, None])
    return padded.where(inside[..., None], frame)


class Templates(nn.Module):
    """Recognises words by comparing them with a few stored examples of each.

    After `fit`, call it on `(batch, frames, dim)` features and their lengths. It returns
    `(batch, num_models)` scores: minus the distance to each word's nearest template.

    Args:
        dim: The number of features in a frame.
        num_models: The number of words.
        num_templates: The most examples to keep of each word.
        warp: Measures the distances. The default is `DTW(normalize=True)`.

    Raises:
        InputError: If `num_templates` is outside 1 to 400.
    """

    templates: Tensor
    lengths: Tensor
    labels: Tensor

    def __init__(
        self, dim: int, num_models: int = 1, num_templates: int = 2, warp: DTW | None = None
    ) -> None:
        super().__init__()
        check_range("num_templates", num_templates, 1, _MOST_TOKENS)
        self.dim, self.num_models, self.num_templates = dim, num_models, num_templates
        self.warp = warp or DTW(normalize=True)
        self.register_buffer("templates", torch.zeros(0, 1, dim))
        self.register_buffer("lengths", torch.zeros(0, dtype=torch.long))
        self.register_buffer("labels", torch.zeros(0, dtype=torch.long))

    @torch.no_grad()
    def fit(
        self,
        features: Tensor,
        lengths: Tensor | None,
        labels: Tensor,
        speakers: Tensor | None = None,
    ) -> None:
        """Choose the most typical examples as the templates.

        Args:
            features: `(batch, frames, dim)` examples of the words.
            lengths: `(batch,)` numbers of frames, if the items are padded.
            labels: `(batch,)`, the index of each example's word.
            speakers: `(batch,)` integers. If given, templates are kept for each word and speaker.

        Raises:
            InputError: If there are no frames, the features hold NaN or infinity, or `lengths` is
                not one integer for each item, from 0 to the padded size.
        """
        lengths = resolve_lengths(features, lengths)
        check_finite(zero_padding(features, lengths))
        labels = labels.to(features.device)
        groups = labels if speakers is None else labels + self.num_models * speakers.to(labels)
        chosen = []
        for group in groups[lengths > 0].unique():
            tokens = ((groups == group) & (lengths > 0)).nonzero()[:, 0]
            tokens = tokens[:: math.ceil(len(tokens) / _MOST_TOKENS)]
            part, sizes = features[tokens], lengths[tokens]
            costs = self.warp.pairwise(part, part, sizes, sizes)
            chosen.append(tokens[cluster_centres(costs, self.num_templates)])
        if not chosen:
            raise InputError("there are no frames to train on")
        index = torch.cat(chosen)
        self.lengths, self.labels = lengths[index], labels[index]
        self.templates = zero_padding(features[index, : int(self.lengths.max())], self.lengths)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Score `(batch, frames, dim)` features against each word.

        Returns:
            `(batch, num_models)` scores, each minus the distance to the word's nearest template.

        Raises:
            InputError: If the features are not `(batch, frames, dim)` with the templates' `dim`, or
                `lengths` is not one integer for each item, from 0 to the padded size.
        """
        return self._nearest(self.warp.pairwise(features, self.templates, lengths, self.lengths))

    def with_margins(self, features: Tensor, lengths: Tensor, background: Tensor) -> Tensor:
        """Score as `forward` does, but allow any number of background frames around the word.

        Each item's `(batch, dim)` `background` is put at both ends of the item and of every
        template, so noise around the word is matched with that frame and not with speech.
        """
        metric, frame = self.warp.metric, background[:, None]
        tests = _enclosed(features, lengths, frame)
        # As in `distances`, an origin among the data keeps the expanded squares from cancelling.
        origin = self.templates[:1, :1] if metric == "euclidean" else 0.0
        left, right = distance_factors(tests - origin, self.templates - origin, metric)
        # The cost of two frames is the dot product of their factors. One more factor lets all the
        # items share the templates, although each item has a background of its own:
        #   a frame of an item       (left,  its distance from that item's background)
        #   a frame of a template    (right, 0)
        #   either end of a template (0,     1)
        left = torch.cat([left, distances(tests, frame, metric)], -1)
        end = nn.functional.pad(right.new_ones(1), (right.shape[-1], 0))
        right = _enclosed(nn.functional.pad(right, (0, 1)), self.lengths, end)
        options: dict[str, Any] = self.warp.options() | {"metric": PRODUCT}
        return self._nearest(dtw_pairwise(left, right, lengths + 2, self.lengths + 2, **options))

    def _nearest(self, costs: Tensor) -> Tensor:
        """From `(batch, templates)` distances to `(batch, num_models)` scores."""
        best = costs.new_full((len(costs), self.num_models), -math.inf)
        return best.scatter_reduce(1, self.labels.expand_as(costs), -costs, "amax")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The number of templates depends on the data, so the buffers take the saved shapes.
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
