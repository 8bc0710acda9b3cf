import pytest
import torch
from torch.testing import assert_close

from robustasr import data, frontend
from robustasr import functional as RF


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("by_speaker", [False, True])
def test_the_four_types_subtract_the_right_means(separate, by_speaker, device):
    features, lengths = torch.randn(3, 60, 2, device=device) + 3, torch.tensor([60, 40, 50])
    speech, speakers = (
        torch.rand(3, 60, device=device) > 0.5,
        torch.tensor([4, 7, 4], device=device),
    )
    present = (torch.arange(60) < lengths[:, None]).to(device)
    features[~present] = torch.nan
    result = RF.cmn(
        features, lengths, speech if separate else None, speakers if by_speaker else None
    )
    for item in range(3):
        group = speakers == speakers[item] if by_speaker else torch.arange(3, device=device) == item
        same_class = speech == speech[item, 0] if separate else present
        mean = features[group[:, None] & same_class & present].mean(0)
        assert_close(result[item, 0], features[item, 0] - mean, atol=1e-3, rtol=0)


def test_variance_normalisation():
    result = RF.cmn(5 * torch.randn(2, 50, 3) + 1, variance=True)
    assert_close(result.std(1, correction=0), torch.ones(2, 3))


def test_ecmn_removes_a_known_channel_and_its_means_can_be_saved(speech):
    front, detector = frontend.build("mfcc", energy="c0"), frontend.SpeechDetector()
    clean = data.mix(speech, 8000, torch.Generator().manual_seed(0), pad=0.2)[None]
    decisions, _ = detector(clean, hard=True)
    plain, normalized = [], []
    for waveform in (clean, 0.1 * RF.preemphasize(clean, 0.7)):
        features, _ = front(waveform)
        estimator, normalizer = frontend.ECMN(13), frontend.ECMN(13)
        estimator.estimate(features, speech=decisions)
        normalizer.load_state_dict(estimator.state_dict())
        plain.append(features)
        normalized.append(normalizer(features, speech=decisions))
    assert torch.dist(*normalized) < 0.02 * torch.dist(*plain)


@pytest.mark.parametrize(("noise", "snr"), [("white", 0), ("car", -5), ("white", 40)])
def test_the_detector_finds_the_word_in_noise(speech, noise, snr):
    noisy = data.mix(
        speech, 8000, torch.Generator().manual_seed(0), data.Noise(noise), snr, pad=0.5
    )
    decisions = frontend.SpeechDetector()(noisy[None], hard=True)[0][0]
    assert decisions[50:-50].float().mean() > 0.4
    assert torch.cat([decisions[:45], decisions[-45:]]).float().mean() < 0.1


def test_soft_decisions_are_differentiable_and_finite_without_speech(speech):
    batch = torch.stack(
        [speech, torch.zeros_like(speech), torch.randn_like(speech)]
    ).requires_grad_()
    probability, _ = frontend.SpeechDetector()(batch)
    probability.sum().backward()
    assert batch.grad.isfinite().all()
    assert batch.grad[0].any()
    assert probability[1:].max() < 0.5
