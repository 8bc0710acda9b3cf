"""A model of `whisper` as an ONNX file, which is checked before it is kept."""

from pathlib import Path

from robustasr._onnx_files import check_installed, with_metadata
from robustasr._runtime.files import LISTENER, ExportedFile
from robustasr._runtime.sentences import ExportedSentences
from robustasr.data.files import write_atomically
from robustasr.systems.pretrained.checkpoint import WHISPER_NOTICE, Checkpoint
from robustasr.systems.whisper.decoder import TokenDecoder


def export(decoder: TokenDecoder, checkpoint: Checkpoint, path: Path, threshold: float) -> None:
    """Write Whisper and all that the search needs, provided that it scores as the model does.

    Args:
        decoder: Gives the words, the grammar, the options of the search and the calibration.
        checkpoint: The Whisper network, which is exported with 8-bit weights.
        path: The ONNX file to write.
        threshold: The confidence, from 0 to 1, that the file asks of a sentence by default.

    Raises:
        InputError: If the packages for exporting are missing, the exported network differs from the
            model, or the file cannot be written.
    """
    check_installed()
    graph, values = checkpoint.graph(decoder.config.words)
    values |= {
        "grammar": decoder.config.grammar,
        "search": decoder.transcriber.options._asdict(),
        "timing": decoder.timing._asdict(),
        "calibration": decoder.calibrator.regressions,
        "threshold": threshold,
    }
    content = with_metadata(graph, LISTENER, WHISPER_NOTICE, values)
    checkpoint.check(ExportedSentences(ExportedFile(content, path)).transcriber.network, path)
    write_atomically(path, content)
