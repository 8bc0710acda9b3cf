"""Word models on the speech embedding, and the background model that they compete with."""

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
from robustasr.recognizer.options import Matching
from robustasr.recognizer.sections import EmbeddingOptions
from robustasr.vq.codebook import cell_sums

SPEECH = Path(__file__).with_name("speech.safetensors")
"""The file with the embedding's `centre` and `projection`, and the `background` directions in the
projected space. `recipes/calibration/speech_statistics.py` computes them."""
CALIBRATION = Path(__file__).with_name("calibration.json")
"""The file with this kind's regression weights, for fusion and for confidences."""
DIM = 256
"""The width of the projected embedding. It must agree with the tensors in `SPEECH`."""
BACKGROUND = 1024
"""The number of directions (k-means centroids) in `SPEECH` that stand for ordinary speech and other
sounds. A model appends the directions of the user's own background to them."""
FRAME_SECONDS = 0.04
"""The hop of the embedding in seconds, which the pretrained encoder fixes."""
LEAD = 5
"""A word's model begins this many frames (0.2 s) before the word, because the encoder's context
already reaches into the word there. Trained models depend on this value."""
_MATCH = ("1", "match", "length", "match*length", "few", "match*few", "standing", "coherence")
"""The regression terms on the embedding's measures, which `match_measures` explains. "1" is the
intercept, and "a*b" is the product of two measures."""
TERMS = {
    "spotting": _MATCH,
    "presence": (*_MATCH, "log1p capped_snr", "log1p gop", "log1p llr", "log1p disagreement"),
}
"""For the buffers `spotting` and `presence` of `EmbeddedWords`, the term that each weight
multiplies, in order."""


class EmbeddedWords(nn.Module):
    """The speech embedding, its projection, an HMM for each word, and the background model.

    The projection keeps what tells one sound of speech from another, and drops what noise, rooms
    and speed change.

    Args:
        options: The system's section `embedding`.
        sample_rate: The rate of the waveforms, in hertz.
        sizes: The number of states of each model: first the words, and then the rivals.
        matching: How frames are scored against the models.
        rivals: How many of the last models are rivals, which compete but are never reported.
    """

    centre: Tensor
    """`(672,)`: the mean embedding of ordinary speech, which is subtracted before projecting."""
    projection: Tensor
    """`(672, DIM)`."""
    background: Tensor
    """`(directions, DIM)`: the `BACKGROUND` general directions, and then the user's own."""
    recordings: Tensor
    """`(models,)`: how many recordings each model was trained on. A synthetic take counts as a
    fraction of a recording."""
    trust: Tensor
    """`(12,)`: the regression from which `fuse` gets the weights of the two models.

    `trust`, `presence` and `spotting` are buffers, though every other regression lies in the
    model's configuration, because released state dicts have them and must go on loading strictly.
    """
    presence: Tensor
    """`(12,)`: the regression for the log odds that an isolated recording holds its best word."""
    spotting: Tensor
    """`(8,)`: the regression for the log odds that a word ends at a frame of a stream."""

    def __init__(
        self,
        options: EmbeddingOptions,
        sample_rate: int,
        sizes: Sequence[int],
        matching: Matching,
        rivals: int = 0,
    ) -> None:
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
        """Centre `(..., 672)` embeddings, and project them to `(..., DIM)`."""
        return exact_matmul(embeddings - self.centre, self.projection)

    def forward(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """The `(batch, words)` match of each word where it matches best in `(batch, samples)`."""
        return self.by_end(waveforms, lengths).amax(2)

    def by_end(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """The `(batch, words, frames)` match of each word if it ends at each frame.

        The frames start `LEAD` frames before the recording. Padding gets -1e4, and rivals are left
        out.
        """
        embeddings, frames = self.embedding(waveforms, lengths, LEAD)
        matcher = Matcher(self)
        scores = matcher.scores(self.project(embeddings))
        scores, frames = stretch(scores, frames, max(self.hmm.topology.sizes))
        match = matcher.match(matches(scores, self.hmm.topology)[0][:, : self.num_words])
        return match.masked_fill(~length_mask(frames, match.shape[2])[:, None], -1e4)

    def regression(self, name: str) -> Regression:
        """The buffer "spotting" or "presence" as a calibrator takes it: a weight for each term."""
        return dict(zip(TERMS[name], self.get_buffer(name).tolist(), strict=True))


class Matcher:
    """Scores embedding frames against the word models. Make a new one if the models change.

    A state's score is the frame's cosine to the state, less a weighted cosine to the nearest
    directions of the background. So a frame that could occur in any talk counts for little. A
    word's match is a soft minimum of the scores along its path, so that one well-matched part of
    the word cannot make up for the rest.
    """

    def __init__(self, embedded: EmbeddedWords) -> None:
        emissions, topology = embedded.emissions, embedded.hmm.topology
        self.emissions, self.options = emissions, embedded.matching
        self.means = emissions.directions(emissions.means)
        self.background = emissions.directions(embedded.background)
        self.embedded = embedded

        centres, sizes = emissions.means.mean(1), topology.size[:-1].to(self.means)
        # A state's background margin is its score for its own mean. The cosine to that mean is
        # about one, so the nearness of the background decides the margin. Coherence is the length
        # of the mean of unit vectors. Their product estimates the state's score on its own word.
        margin, coherence = self._cosines(centres).diagonal(), centres.norm(dim=1)
        by_state = torch.stack([margin, coherence, margin * coherence], 1)
        by_word = cell_sums(by_state, topology.owner, len(sizes)) / sizes[:, None]
        self.usual = by_state[:, 2] - by_word[topology.owner, 2]
        """`(states,)`: how far each state is expected to score above the mean of its word's states
        when the word is said. The soft minimum judges each state against this offset."""
        own = torch.stack([(sizes / 10).log(), embedded.recordings.rsqrt()], 1)
        self.traits = torch.cat([own, by_word[:, :2]], 1)
        """`(models, 4)`: the properties of each model that affect how well it matches, both when
        its word is said and by chance. `match_measures` names and explains the columns."""

    def scores(self, projected: Tensor) -> Tensor:
        """Turn `(..., DIM)` frames into `(..., states)` terms, whose mean the best path maximises.

        A term is -exp(-sharpness * (score - usual)), so that `match` can turn a path's mean into a
        soft minimum. With a sharpness of zero, the term is the score itself.
        """
        cosines, sharpness = self._cosines(projected), self.options.sharpness
        return -(sharpness * (self.usual - cosines)).exp() if sharpness else cosines

    def match(self, mean: Tensor) -> Tensor:
        """Turn a path's mean of `scores` into the word's match, on the scale of a cosine."""
        sharpness = self.options.sharpness
        return -(-mean).log() / sharpness if sharpness else mean

    def log_odds(self, match: Tensor) -> Tensor:
        """The log odds that each word was said, from its `(..., words)` match in a stream."""
        return log_odds(self.embedded.regression("spotting"), match_measures(match, self.traits))

    def _cosines(self, projected: Tensor) -> Tensor:
        """The `(..., states)` cosine to each state, less the weighted cosine to the background.

        Both cosines are soft maxima: over a state's components, and over the background directions.
        """
        features = self.emissions.directions(projected)
        others = (CONCENTRATION * exact_matmul(features, self.background.T)).logsumexp(-1, True)
        own = self.emissions.scores(features, self.means)
        return (own - self.options.background_weight * others) / CONCENTRATION


def match_measures(match: Tensor, traits: Tensor) -> dict[str, Tensor]:
    """Name the `(..., words)` matches and the columns of the `(words, 4)` traits for a regression.

    The names are those of `TERMS`, and are stored in files:

      - "match": the word's match, on the scale of a cosine.
      - "length": log(states / 10).
      - "few": 1 / sqrt(training recordings), which is large for a word with few recordings.
      - "standing": the background margin, or how far the word's states stand out of the background.
      - "coherence": how alike the training frames of each state were, from 0 to 1.
    """
    names = "match", "length", "few", "standing", "coherence"
    return dict(zip(names, (match, *traits.unbind(1)), strict=True))
