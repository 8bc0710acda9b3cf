"""Three ways to make more of a trained mask before `robust`."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import robustasr
from robustasr import Recognizer
from robustasr.adaptation import Gaussian, cepstral_space, estimate_noise, vts
from robustasr.adaptation.models import diagonal_gaussians, flat_gaussians
from robustasr.data import Corpus, load_corpus
from robustasr.data.clips import Clips
from robustasr.evaluation import Score
from robustasr.evaluation.degradation import Degradation
from robustasr.hmm import GaussianHMM
from robustasr.recognizer import load_system
from robustasr.training import MMI, Augmentation, CorpusDataModule, run
from robustasr.training.examples import Examples
from robustasr.training.noisy_pairs import bursts_and_noises


def _noises(model: Recognizer) -> Augmentation:
    """Generated noises of the sorts that the mask was trained in."""
    return bursts_and_noises(model.sample_rate, (), torch.Generator().manual_seed(1))


def tuned_by_mmi(model: Recognizer, corpus: Corpus, settings: dict[str, Any]) -> Recognizer:
    """The mask alone is tuned, through the front-end, the compensator and the HMMs."""
    model = copy.deepcopy(model).requires_grad_(False)
    model.enhancer.requires_grad_(True)
    examples = Examples(Clips(corpus.train, model.sample_rate, training=True), model.system)
    data = CorpusDataModule(examples, settings["batch_size"], _noises(model))
    module = MMI(model, settings["learning_rate"], settings["sharpness"])
    run(module, data, settings["epochs"], accelerator="cpu", gradient_clip_val=1.0)
    return model.eval()


def trained_on_its_output(model: Recognizer, corpus: Corpus) -> Recognizer:
    """New HMMs for the same mask, from its output for clean and for noisy speech in turn."""
    clips, augment = Clips(corpus.train, model.sample_rate, training=True), _noises(model)
    generator, items = torch.Generator().manual_seed(0), []
    for batch in torch.randperm(len(clips), generator=generator).split(16):
        clean, noisy, lengths = augment([clips[index] for index in batch.tolist()], generator)
        noisy[::2] = clean[::2]
        rows = zip(model.enhancer(noisy, lengths).detach(), lengths, batch.tolist(), strict=True)
        items += [(row[:length], clips.utterances[index].text) for row, length, index in rows]
    plain = robustasr.train(load_corpus({"train": items}, sample_rate=model.sample_rate), "robust")
    assert model.system.enhancer is not None
    system = load_system(plain.system, {"enhancer": model.system.enhancer.model_dump()})
    both = Recognizer(plain.config.changed(system=system))
    both.load_state_dict(plain.state_dict() | model.enhancer.state_dict(prefix="enhancer."))
    return both.eval()


def with_noise_by_frame(model: Recognizer, corpus: Corpus, like: Sequence[Score]) -> list[Score]:
    """Scores `like` those of the model, if its compensator knows the noise of each frame."""
    clips, scores = Clips(corpus.test, model.sample_rate), []
    for score in like:
        degrade = Degradation(score.condition, model.sample_rate)
        best = (_word_scores(model, degrade.of_clip(clips, n)).argmax() for n in range(len(clips)))
        scores.append(replace(score, hypotheses=[model.words[n] for n in best], accepted=None))
    return scores


@torch.no_grad()
def _word_scores(model: Recognizer, noisy: Tensor) -> Tensor:
    """The HMMs hear the noisy speech as it is, and are adapted anew to every frame of it.

    A frame's noise is the steady noise that the mask leaves, plus whatever it removes there.
    """
    bank, compensator, front = model.bank, model.compensator, model.frontend
    assert isinstance(bank, GaussianHMM) and compensator is not None
    enhanced, space = model.enhancer.one(noisy), cepstral_space(front)
    features, lengths = front(torch.stack([noisy, enhanced, noisy - enhanced]))
    masked, lengths = features[1:2], lengths[:1]
    steady = estimate_noise(masked, lengths, space, compensator.noise_share)
    levelled, (steady, channel) = compensator.estimate(bank, space, masked, lengths, steady)
    heard, _, removed = features + (levelled - masked)  # All three lose the level of the speech.

    bands = space.log_spectrum(steady.mean).logaddexp(space.log_spectrum(removed))
    blocks = [(bands @ space.dct.T)[None]]
    for deltas in front.deltas:
        blocks.append(deltas(blocks[-1]))
    noise = Gaussian(torch.cat(blocks, 2)[0], steady.variance.expand_as(heard))
    clean = flat_gaussians(diagonal_gaussians(bank))
    mean, variance = vts(clean, noise, space, channel.expand(len(heard), -1), compensator.exponent)
    densities = -((heard[:, None] - mean).square() / variance + variance.log()).sum(2) / 2
    log_weights = bank.emissions.log_weights.log_softmax(-1)
    states = (densities.unflatten(1, log_weights.shape) + log_weights).logsumexp(2)
    return bank.word_scores(states[None] * model.system.decoding.acoustic_scale, lengths)[0]
