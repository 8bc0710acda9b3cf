"""One small case of every public module, for the tests that go through them all."""

import torch
from torch.utils._pytree import tree_leaves

from robustasr import Recognizer, dtw, enhancement, frontend, hmm, vq
from robustasr import functional as RF
from robustasr.recognizer import SYSTEMS, load_system
from robustasr.recognizer.storage import ModelConfig

FULL = {
    "energy": "c0",
    "delta_ms": 40,
    "delta_delta_ms": 40,
    "preemphasis": 0.9,
    "max_iterations": 1,
}
WAVES, FRAMES = (2, 1000), (2, 12, 4)


def recognizer(name):
    phones = {"units": ["x", "y"], "size": 2, "pronunciations": [["x y", "y"], ["x"]]}
    models = {"phones": phones, "num_states": []} if name == "phones" else {"num_states": [3, 4]}
    model = Recognizer(ModelConfig(system=load_system(name), words=["a", "b"], **models))
    # The random means lie so far from any cepstra that float32 would lose the words' differences.
    for key, value in model.state_dict().items():
        if key.startswith("model.") and key.endswith("means"):
            value.zero_()
    return model


def templates():
    module = dtw.Templates(4, 2)
    with torch.device("cpu"):
        module.fit(torch.randn(4, 9, 4), None, torch.arange(4) % 2)
    return module


def varied(module):
    for value in module.state_dict().values():
        if value.is_floating_point():
            value += 0.1 * torch.rand_like(value)
    return module


# Each case: how to make the module, the shapes of its inputs, and whether it takes their lengths.
CASES = {
    **{
        n: (lambda n=n: frontend.build(n, **FULL), [WAVES], True)
        for n in (*frontend.NAMES, "plp", "htk-mfcc", "rasta-plp", "gfcc", "pcen")
    },
    **{
        n: (lambda n=n: recognizer(n), [WAVES], True)
        for n in SYSTEMS
        if n not in ("dtw", "whisper", "ctc", "wav2vec2")
    },
    "phones": (lambda: recognizer("phones"), [(2, 4000)], True),  # It works at 16 kHz.
    "logmmse": (lambda: enhancement.LogMMSE(8000), [WAVES], True),
    "mask": (lambda: enhancement.Mask(8000, channels=4), [WAVES], True),
    "wiener": (lambda: enhancement.Wiener(8000), [WAVES], True),
    "pncc": (lambda: frontend.build("pncc", **FULL), [WAVES], True),
    "log energy": (lambda: frontend.build("osalpc", energy="log"), [WAVES], True),
    "own filters": (
        lambda: frontend.FilterBank(RF.mel_filters(2, 6, 8000, 0, 4000)),
        [FRAMES],
        False,
    ),
    "cmn": (frontend.CMN, [FRAMES], True),
    "cmvn": (frontend.CMVN, [FRAMES], True),
    "templates": (templates, [FRAMES], True),
    "tied": (
        lambda: hmm.GaussianHMM(3, 4, 1, 2, topology="ergodic", covariance="tied"),
        [FRAMES],
        True,
    ),
    "durations": (lambda: hmm.GaussianHMM(3, 4, 1, 2, max_duration=5), [FRAMES], True),
    "mva": (frontend.MVA, [FRAMES], True),
    "heq": (frontend.HEQ, [FRAMES], True),
    "soft heq": (lambda: frontend.HEQ(0.2), [FRAMES], True),
    "detector": (frontend.SpeechDetector, [WAVES], True),
    "autocorrelation": (lambda: frontend.Autocorrelation(3), [FRAMES], False),
    "ecmn module": (lambda: frontend.ECMN(4, variance=True), [FRAMES], True),
    "labeler": (lambda: vq.Labeler(4, 8, 3), [FRAMES], False),
    "gaussian labeler": (lambda: vq.GaussianLabeler(4, 8), [FRAMES], False),
    "forward-backward": (
        lambda: hmm.ForwardBackward(torch.randn(4, 4), torch.randn(4)),
        [FRAMES],
        True,
    ),
    "long": (lambda: hmm.ForwardBackward(torch.randn(4, 4), torch.randn(4)), [(1, 1000, 4)], True),
    "viterbi": (lambda: hmm.Viterbi(torch.randn(4, 4), torch.randn(4)), [FRAMES], True),
    "warp": (lambda: dtw.DTW(steps="itakura", band=5), [FRAMES, FRAMES], True),
    "soft": (lambda: dtw.SoftDTW(divergence=True), [FRAMES, FRAMES], True),
}
FAMILIES = {
    "gaussian": lambda: hmm.GaussianHMM(3, 4, 2, 2, silence_states=1),
    "discrete": lambda: hmm.DiscreteHMM(3, 4, 8, 2, parzen=1.0),
    "multilabel": lambda: hmm.MultilabelHMM(3, [2, 2], 8, 2),
    "semicontinuous": lambda: hmm.SemicontinuousHMM(3, 4, 8, 2, joint=True),
}
CASES |= {name: (make, [FRAMES], True) for name, make in FAMILIES.items()}


def call(module, inputs, with_lengths):
    lengths = [torch.full(x.shape[:1], x.shape[1] - 1, device=x.device) for x in inputs]
    return [x for x in tree_leaves(module(*inputs, *lengths * with_lengths)) if x is not None]
