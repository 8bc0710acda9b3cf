"""The loss of maximum mutual information for models of whole words."""

import torch
from torch import Tensor, nn

from robustasr._tensor import NEG_INF, stretch
from robustasr.decoding.networks import word_loop
from robustasr.errors import InputError
from robustasr.recognizer import Recognizer
from robustasr.recognizer.extractor import Features
from robustasr.training.examples import Waveforms


class Criterion:
    """The MMI loss: minus the mean log posterior of the correct words.

    This base class needs only a score for each word. Kinds with HMMs have subclasses that start
    from the scores of the states.
    """

    slowing = 1
    """`MMI` divides its learning rate by this number."""

    def __call__(
        self, recognizer: Recognizer, features: Features, speech: Waveforms, sharpness: float
    ) -> Tensor:
        """The scalar loss of a batch.

        Args:
            recognizer: The recogniser that is being trained.
            features: The output of its extractor for the batch.
            speech: The batch, which has the correct labels.
            sharpness: Multiplies the scores before they become posteriors.
        """
        scores = sharpness * recognizer.trainable.word_scores(features)
        if not scores.requires_grad and torch.is_grad_enabled():
            raise InputError(f"{recognizer.system.name} has no weights that MMI could train")
        return nn.functional.cross_entropy(scores, speech.labels[:, 0])


def whole_word_loss(
    recognizer: Recognizer, scores: Tensor, lengths: Tensor, speech: Waveforms
) -> Tensor:
    """The MMI loss for a bank of word HMMs.

    The correct word competes with the other words, and a correct word string with all paths through
    a word loop. Both are scored as banded trellises, as they are in recognition.
    `functional.mmi_loss` computes the same quantity for competitors that only a general graph can
    hold, such as strings of phones.

    Args:
        recognizer: The recogniser whose bank is being trained.
        scores: `(batch, frames, states)` log emission scores.
        lengths: `(batch,)` numbers of valid frames.
        speech: The batch, which has the correct labels.

    Returns:
        The mean loss over the batch. An item whose transcript has no possible path counts as zero.
    """
    bank = recognizer.bank
    scores, lengths = stretch(scores, lengths, max(bank.topology.sizes))
    if recognizer.config.connected:
        trellis, _ = bank.transcript_trellis(scores, lengths, speech.labels, speech.label_lengths)
        numerator = trellis.log_likelihood()
        denominator = word_loop(bank.topology).trellis(scores, lengths).log_likelihood()
    else:
        words = bank.word_scores(scores, lengths)
        numerator, denominator = words.gather(1, speech.labels)[:, 0], words.logsumexp(1)
    return (denominator - numerator).where(numerator > NEG_INF, 0).mean()
