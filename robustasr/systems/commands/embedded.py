"""Word models on the speech embedding, and the model of everything else that they compete with."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from robustasr._runtime.calibrator import Regression, log_odds
from robustasr._tensor import exact_matmul, length_mask, stretch
from robustasr.decoding.spotting import matches
from robustasr.frontend.embedding import Embedding
from robustasr.hmm import HMM
from robustasr.hmm.topology import Topology
from robustasr.hmm.von_mises_fisher import CONCENTRATION, VonMisesFisher
from robustasr.recognizer.options import EmbeddingOptions, Matching
from robustasr.vq.codebook import cell_sums

SPEECH = Path(__file__).with_name("speech.safetensors")
"""The `centre` and `projection` of the embedding, and the `background` directions after it."""
CALIBRATION = Path(__file__).with_name("calibration.json")
DIM, BACKGROUND = 256, 1024
"""The width of the projected embedding, and the directions that stand for everything else."""
FRAME_SECONDS = 0.04
LEAD = 5
"""A model begins this many frames, 0.2 s, before its word, where the encoder already hears it."""
_MATCH = ("1", "match", "length", "match*length", "few", "match*few", "standing", "coherence")
TERMS = {
    "spotting": _MATCH,
    "presence": (*_MATCH, "log1p capped_snr", "log1p gop", "log1p llr", "log1p disagreement"),
}
"""What the weights in the buffers of these names multiply."""


class EmbeddedWords(nn.Module):
    """The embedding, a projection of it, an HMM for each word, and the background.

    The projection keeps what tells one sound of speech from another, and drops what noise, rooms
    and speed change.
    """

    centre: Tensor
    projection: Tensor
    background: Tensor
    recordings: Tensor
    """How many each word was trained on."""
    trust: Tensor
    """The regression that gives the fusion weights. The next two are the calibrator's.

    Every other regression lies in the model's configuration. These three stay tensors because
    released state dicts have them, and those must go on loading strictly.
    """
    presence: Tensor
    spotting: Tensor

    def __init__(
        self,
        options: EmbeddingOptions,
        sample_rate: int,
        sizes: Sequence[int],
        matching: Matching,
        rivals: int = 0,
    ) -> None:
        """`sizes` has the number of states of each model. The last `rivals` models are no words."""
        super().__init__()
        self.matching, self.num_words = matching, len(sizes) - rivals
        self.embedding = Embedding(sample_rate, inner_layers=True)
        emissions = VonMisesFisher(sum(sizes), DIM, options.num_mixtures, options.shrinkage)
        self.hmm = HMM(Topology(sizes, "left-to-right", 0, 1e-3), DIM, emissions)
        width = self.embedding.encoder.dim
        self.register_buffer("centre", torch.zeros(width))
        self.register_buffer("projection", torch.eye(width, DIM))
        self.register_buffer("background", torch.ones(BACKGROUND + options.own_background, DIM))
        self.register_buffer("recordings", torch.ones(len(sizes)))
        for name, size in {"trust": 12, "presence": 12, "spotting": 8}.items():
            self.register_buffer(name, torch.zeros(size))

    @property
    def emissions(self) -> VonMisesFisher:
        assert isinstance(self.hmm.emissions, VonMisesFisher)
        return self.hmm.emissions

    def project(self, embeddings: Tensor) -> Tensor:
        """`(..., 672)` to `(..., DIM)`."""
        return exact_matmul(embeddings - self.centre, self.projection)

    def forward(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """The `(batch, words)` match of each word where it matches best in `(batch, samples)`."""
        return self.by_end(waveforms, lengths).amax(2)

    def by_end(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """The `(batch, words, frames)` match of each word if it ends at each frame."""
        embeddings, frames = self.embedding(waveforms, lengths, LEAD)
        matcher = Matcher(self)
        scores = matcher.scores(self.project(embeddings))
        scores, frames = stretch(scores, frames, max(self.hmm.topology.sizes))
        match = matcher.match(matches(scores, self.hmm.topology)[0][:, : self.num_words])
        return match.masked_fill(~length_mask(frames, match.shape[2])[:, None], -1e4)

    def regression(self, name: str) -> Regression:
        """One of the calibrator's, which a model file keeps as a tensor."""
        return dict(zip(TERMS[name], self.get_buffer(name).tolist(), strict=True))


class Matcher:
    """Matches frames against the words, by the parameters that those have now.

    A state's score is its cosine to a frame, less most of the cosine to the nearest directions of
    the background: a frame that any talk could hold counts for little. A word's match is a soft
    minimum of the scores along its path, so that a part of it cannot make up for the rest.
    """

    def __init__(self, embedded: EmbeddedWords) -> None:
        emissions, topology = embedded.emissions, embedded.hmm.topology
        self.emissions, self.options = emissions, embedded.matching
        self.means = emissions.directions(emissions.means)
        self.background = emissions.directions(embedded.background)
        self.embedded = embedded

        centres, sizes = emissions.means.mean(1), topology.size[:-1].to(self.means)
        # A state's cosine to its own mean is about one, so the background decides its score there.
        standing, coherence = self._cosines(centres).diagonal(), centres.norm(dim=1)
        by_state = torch.stack([standing, coherence, standing * coherence], 1)
        by_word = cell_sums(by_state, topology.owner, len(sizes)) / sizes[:, None]
        self.usual = by_state[:, 2] - by_word[topology.owner, 2]
        """How much more each state scores than the others of its word, when that is said."""
        own = torch.stack([(sizes / 10).log(), embedded.recordings.rsqrt()], 1)
        self.traits = torch.cat([own, by_word[:, :2]], 1)
        """`(words, 4)`: what decides how well a word matches, when it is said and by chance.

        They are the log of its length; how few recordings it has; how far its states stand out
        of the background; and how alike its training frames were.
        """

    def scores(self, projected: Tensor) -> Tensor:
        """`(..., DIM)` to the `(..., states)` terms whose mean a path is to maximise."""
        cosines, sharpness = self._cosines(projected), self.options.sharpness
        return -(sharpness * (self.usual - cosines)).exp() if sharpness else cosines

    def match(self, mean: Tensor) -> Tensor:
        """A path's mean of `scores`, on the scale of a cosine."""
        sharpness = self.options.sharpness
        return -(-mean).log() / sharpness if sharpness else mean

    def log_odds(self, match: Tensor) -> Tensor:
        """That each word was said, from its `(..., words)` match in running audio."""
        return log_odds(self.embedded.regression("spotting"), match_measures(match, self.traits))

    def _cosines(self, projected: Tensor) -> Tensor:
        features = self.emissions.directions(projected)
        others = (CONCENTRATION * exact_matmul(features, self.background.T)).logsumexp(-1, True)
        own = self.emissions.scores(features, self.means)
        return (own - self.options.background_weight * others) / CONCENTRATION


def match_measures(match: Tensor, traits: Tensor) -> dict[str, Tensor]:
    """`(..., words)` matches and the `(words, 4)` traits, by the names that `TERMS` uses."""
    names = "match", "length", "few", "standing", "coherence"
    return dict(zip(names, (match, *traits.unbind(1)), strict=True))
