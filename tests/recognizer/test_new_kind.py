"""A whole acoustic model in one file, whose words are tunes of two notes."""

from dataclasses import dataclass

import pytest
import torch

from robustasr import Recognizer, register
from robustasr.decoding.frames import Frames, FrameTiming
from robustasr.hmm.topology import Topology
from robustasr.language import Grammar
from robustasr.recognizer import load_system
from robustasr.recognizer.acoustic import AcousticModel
from robustasr.recognizer.storage import ModelConfig

TUNES = {"up": (400, 800), "down": (1600, 1200), "high": (2000, 2400)}
pytestmark = pytest.mark.filterwarnings("ignore:.*clipped")  # A sampled tone repeats its peak.


@dataclass
class Tunes(AcousticModel):
    states: Topology

    @classmethod
    def build(cls, config, limit):
        return {"states": Topology(config.num_states, "left-to-right", 1, 1e-3)}

    @property
    def topology(self):
        return self.states

    def frames(self, waveform, offset=0.0, trim=True):
        padded = torch.nn.functional.pad(waveform, (0, 80 - len(waveform) % 80))
        decibels = 20 * (torch.fft.rfft(padded.view(-1, 80)).abs() + 0.1).log10() + 20
        notes = decibels[:, [hertz // 100 for tune in TUNES.values() for hertz in tune]]
        scores = torch.cat([notes, torch.full((len(notes), 1), 15.0)], 1) / 10
        return Frames(scores, notes.amax(1), FrameTiming(8000, 80, 80, offset))


@pytest.fixture
def model(own_registry, tmp_path):
    register("kind", "tunes")(Tunes)
    config = ModelConfig(system=load_system({"kind": "tunes"}), words=[*TUNES], num_states=[2] * 3)
    Recognizer(config).save(tmp_path / "model")
    return Recognizer.load(tmp_path / "model")


def play(text):
    """Each word lasts 0.4 s, after a pause of 0.2 s. A comma is a pause of 0.6 s."""
    notes = [hertz for word in text.split() for hertz in (0, *TUNES.get(word, (0, 0)))]
    hertz = torch.tensor([*notes, 0]).repeat_interleave(1600)
    return 0.3 * (2 * torch.pi * hertz * torch.arange(len(hertz)) / 8000).sin()


def test_it_gets_words_and_strings(model):
    assert model.recognize(play("down"))[0].text == "down"
    assert model.transcribe(play("up high high down")).text == "up high high down"


def test_it_gets_grammars_and_streams(model):
    model = model.with_language(grammar=Grammar("public <a> = high (up {1} | down {0});"))
    assert model.transcribe(play("high down")).tags == ["0"]
    stream, audio = model.stream(), play("high up , , high down , ,")
    heard = [word.text for piece in audio.split(500) for word in stream.push(piece)]
    assert heard == ["high up", "high down"]


def test_it_gets_alignment(model):
    times = [
        time for w in model.align(play("up down"), "up down").words for time in (w.start, w.end)
    ]
    assert times == pytest.approx([0.2, 0.6, 0.8, 1.2], abs=0.011)
