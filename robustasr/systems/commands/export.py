"""The spotter of a `commands` model as an ONNX file, which is checked before it is kept."""

import base64
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from robustasr._onnx_files import buzz, check_installed, with_metadata
from robustasr._runtime.exported import Exported
from robustasr._runtime.files import SPOTTER, VERIFIED_SPOTTER, ExportedFile
from robustasr._runtime.spotting import Layout, SpotterDriver, Step
from robustasr._runtime.whisper.verifying import Verifier
from robustasr.data.files import write_atomically
from robustasr.errors import InputError
from robustasr.frontend.encoder_weights import NOTICE
from robustasr.systems.commands.spotter import SpotterGraph, SpottingDecoder
from robustasr.systems.pretrained.checkpoint import WHISPER_NOTICE, Checkpoint

_OPSET = 18
"""The version of the ONNX operator set in the exported graph. Raising it needs a newer runtime."""
_TOLERANCE = 0.02
"""An export is refused if its log odds differ from the model's by this much. Rounding changes them
by about a thousandth. Raising it lets larger faults pass."""


def export(decoder: SpottingDecoder, path: Path, threshold: float | None) -> list[str]:
    """Write the spotter to an ONNX file, after checking that it scores as the model does.

    Args:
        decoder: Gives the spotter's graph, and its verifier if it has one.
        path: The file to write.
        threshold: The confidence, from 0 to 1, that the file asks of a word by default. None takes
            the model's threshold.

    Returns:
        The words that the exported spotter reports.

    Raises:
        InputError: If the packages for exporting are missing, the exported graph differs from the
            model, or the file cannot be written.
    """
    check_installed()
    graph, layout = decoder.spotter()
    layout = layout if threshold is None else layout._replace(threshold=threshold)
    form, notice, values = SPOTTER, NOTICE, layout._asdict()
    if verifier := decoder.verifier():
        assert decoder.checkpoint is not None
        form, notice = VERIFIED_SPOTTER, f"{NOTICE} {WHISPER_NOTICE}"
        values |= _verifier_metadata(verifier, decoder.checkpoint, layout.wanted)
    content = with_metadata(_as_onnx(graph, layout), form, notice, values)
    opened = Exported(ExportedFile(content, path))
    check(opened.steps(), graph.steps(), layout, path)
    if decoder.checkpoint and opened.verifier:
        decoder.checkpoint.check(opened.verifier.network, path)
    write_atomically(path, content)
    return layout.wanted


def _verifier_metadata(
    verifier: Verifier, checkpoint: Checkpoint, words: list[str]
) -> dict[str, Any]:
    """The metadata that hold the verifier: Whisper's graph in base64, its prompt and its weights.

    Whisper's graph goes into the metadata, so that any ONNX Runtime still opens the file as the
    spotter's graph alone.
    """
    graph, values = checkpoint.graph(words)
    return values | {
        "whisper": base64.b64encode(graph).decode(),
        "prompt": verifier.prompt,
        "calibration": verifier.calibrator.regressions,
    }


def _as_onnx(graph: SpotterGraph, layout: Layout) -> bytes:
    """The graph as a serialised ONNX model that takes any number of frames."""
    example = (
        torch.zeros(layout.first_frames, layout.frame_samples),
        torch.tensor([0]),
        torch.zeros(sum(graph.state_sizes())),
    )
    with _quiet(), torch.no_grad():
        program = torch.onnx.export(
            graph.eval(),
            example,
            input_names=["samples", "heard", "state"],
            output_names=["log_odds", "lengths", "next_state"],
            dynamic_shapes=({0: "frames"}, None, None),
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    # The exporter notes where each part came from, with the paths of the user's machine.
    inner = model.graph
    for part in (inner, *inner.node, *inner.value_info, *inner.input, *inner.output):
        part.ClearField("metadata_props")
    return model.SerializeToString()


def check(exported: Step, original: Step, layout: Layout, name: object) -> None:
    """Raise an `InputError` if the exported graph differs from the model on a generated sound.

    Args:
        exported: Runs the exported graph, from a new state.
        original: Runs the PyTorch graph, from a new state.
        layout: How to feed both graphs. They get the sound in pieces of several sizes.
        name: The file to name in the error.
    """
    differences = []

    def both(samples: np.ndarray, valid_samples: int) -> tuple[np.ndarray, np.ndarray]:
        ours, theirs = original(samples, valid_samples), exported(samples, valid_samples)
        # A row for each frame, with the largest difference in log odds, and the share of the words
        # whose lengths differ.
        differences.append(np.c_[abs(ours[0] - theirs[0]).max(1), (ours[1] != theirs[1]).mean(1)])
        return ours

    spotting, size = SpotterDriver(both, layout), layout.frame_samples
    ends = size * (layout.first_frames + np.cumsum([0, 1, 1, 2, 3, 120]))
    *pieces, last = np.split(buzz(int(ends[-1]) + 10 * size + 7, layout.sample_rate), ends)
    for piece in pieces:
        spotting.push(piece)
    spotting.finish(last)
    odds, lengths = np.concatenate(differences)[layout.idle_frames :].T
    # Some lengths may differ: where two paths score nearly the same, rounding decides between them.
    if not (odds.max() < _TOLERANCE and lengths.mean() < 0.3):
        raise InputError(
            f"{name}: was not written, because the exported graph differs from the model "
            f"(by {odds.max():.3g} in log odds); upgrade onnxscript and onnxruntime"
        )


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the exporter's logs and warnings, which concern only its own workings."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
