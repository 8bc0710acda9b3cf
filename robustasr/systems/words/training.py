"""Training an HMM for each word: by Baum-Welch, or with a network by gradient descent."""

from torch import Tensor

from robustasr.recognizer import Recognizer
from robustasr.recognizer.extractor import Features
from robustasr.systems.words.preparation import WordPreparation
from robustasr.training.criterion import Criterion, whole_word_loss
from robustasr.training.examples import Examples, Waveforms
from robustasr.training.preparation import Preparation
from robustasr.training.procedure import Training
from robustasr.training.request import Request


class WordTraining(Training):
    """Trains an HMM for each word by Baum-Welch."""

    def prepare(self, examples: Examples, request: Request) -> Preparation:
        return WordPreparation(self.system, examples, request)

    def criterion(self, recognizer: Recognizer) -> Criterion:
        return _StateCriterion()


class NeuralTraining(WordTraining):
    """Trains the network of a neural hybrid by gradient descent, on speech with added noise."""

    makes_own_noise = True

    def fit(self, examples: Examples, request: Request) -> Recognizer:
        from robustasr.training.neural import fit_neural  # Only this kind needs Lightning.

        return fit_neural(self.system, examples, request)


class _StateCriterion(Criterion):
    """The MMI loss of word HMMs, in which `sharpness` scales emissions but not transitions."""

    def __call__(
        self, recognizer: Recognizer, features: Features, speech: Waveforms, sharpness: float
    ) -> Tensor:
        scores = recognizer.state_scores(features) * sharpness
        return whole_word_loss(recognizer, scores, features.lengths, speech)
