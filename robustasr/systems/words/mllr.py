"""Maximum likelihood linear regression (MLLR): adapting the Gaussian means to one speaker."""

from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from robustasr.adaptation.combination import Gaussian
from robustasr.adaptation.models import diagonal_gaussians
from robustasr.adaptation.regression import Observations, deviations, speaker_shifts
from robustasr.decoding.search import Search
from robustasr.errors import InputError
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.trainable import Trainable

_ROUNDS = 2
"""How many times the recordings are decoded and the transform is estimated. Each round decodes with
the means from the round before. Raising it makes adaptation slower."""
_PIECE_SECONDS = 15
"""A recording without a transcript is decoded in pieces of at most this many seconds. Raising it
cuts through fewer words, and takes more memory."""
_WORD_SECONDS = 2
"""For a model of isolated words, a recording without a transcript is taken to hold one word if it
lasts at most this many seconds. Raising it decodes fewer recordings as word strings."""


def move_means(
    acoustic: Trainable,
    observe: Callable[[Features], Observations],
    recordings: Sequence[Tensor],
    labels: Sequence[Sequence[int]] | None,
) -> None:
    """Adapt the means of the words' Gaussians in place. The silence model stays as it is.

    Args:
        acoustic: The model to adapt, whose bank must have diagonal Gaussians.
        observe: Gives the frames of one recording, and the Gaussians that score them.
        recordings: The speaker's `(samples,)` waveforms, at the model's sample rate.
        labels: The word indices of each recording, or None to use the words that are recognised.

    Raises:
        InputError: If a transcript is too long for its recording.
    """
    model, config = acoustic.model, acoustic.config.system.frontend
    own, spoken, searches = (
        diagonal_gaussians(model),
        sum(model.topology.sizes),
        acoustic.searches(),
    )
    start = Gaussian(own.means[:spoken].clone(), own.variances[:spoken])
    log_weights = model.emissions.log_weights.log_softmax(-1)
    block = acoustic.extractor.statics
    for _ in range(_ROUNDS):
        # `sums` is (2, states, mixtures, dim): the precision of the evidence about each mean, and
        # that precision times the frames' deviation from the mean.
        sums = own.means.new_zeros(2, *own.means.shape)
        for number, samples, search in _pieces(searches, recordings, labels, config.sample_rate):
            features = acoustic.extractor(samples[None])
            scores = acoustic.state_scores(features)[0, : int(features.lengths)]
            if not (paths := search.paths(scores)) and labels is not None:
                raise InputError(f"recording {number + 1}: its text is too long for its audio")
            for path in paths:
                sums += deviations(observe(features), log_weights, path.states.to(scores.device))
        sums = sums[:, :spoken]
        # Every round transforms the original means, so the deviations are measured from those.
        sums[1] += sums[0] * (own.means[:spoken] - start.mean)
        shifts = speaker_shifts(start, sums, block, labels is not None)
        # c0 is the last static feature. Where a compensator finds the level, moving c0 as well
        # gave more errors on validation speakers.
        if acoustic.finds_level:
            shifts[..., block - 1] = 0
        own.means[:spoken] = start.mean + shifts


def _pieces(
    searches: Searches,
    recordings: Sequence[Tensor],
    labels: Sequence[Sequence[int]] | None,
    rate: int,
) -> Iterator[tuple[int, Tensor, Search]]:
    """Each piece of audio to decode: its recording's index, its samples, and the search for it."""
    for number, samples in enumerate(recordings):
        if labels is not None:
            yield number, samples, searches.transcript(labels[number])
        elif len(samples) <= _WORD_SECONDS * rate and not searches.config.hears_strings:
            yield number, samples, searches.single_word()
        else:
            pieces = samples.tensor_split(len(samples) // (_PIECE_SECONDS * rate) + 1)
            yield from ((number, piece, searches.running()) for piece in pieces)
