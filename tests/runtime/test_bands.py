"""The runtime's own analysis in NumPy, against the tensor modules."""

import pytest
import torch
from numpy.testing import assert_allclose

from robustasr._runtime.bands import log_bands
from robustasr._runtime.whisper.excerpt import _detect
from robustasr.frontend import build
from robustasr.frontend.detection import detect


@pytest.mark.parametrize(("rate", "frame_ms", "top"), [(8000, 25, 4000), (16000, 30, 4000)])
def test_the_bands_and_the_speech_are_those_of_the_front_end(rate, frame_ms, top, speech):
    samples = torch.cat([torch.zeros(900), speech]).double()
    front = build("fbank", rate, order=1, frame_ms=frame_ms, high_hz=top).double()
    expected, frames = front(samples[None])
    energies = log_bands(samples.numpy(), rate, frame_ms, 10, top)
    assert_allclose(energies, expected[0], atol=1e-5)
    probability, snr = detect(expected, frames, 45.0)
    is_speech, own_snr = _detect(energies)
    assert_allclose(own_snr, snr[0], atol=1e-4)
    assert is_speech.tolist() == (probability[0] > 0.5).tolist()
