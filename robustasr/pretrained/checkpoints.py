"""Checkpoints on Hugging Face or in a folder. Only safetensors and JSON are ever fetched."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from robustasr.data.text import read_text
from robustasr.errors import InputError

PINNED = {
    "openai/whisper-tiny": "169d4a4341b33bc18d8881c4b69c2e104e1cc0af",
    "openai/whisper-base": "e37978b90ca9030d5170a5c07aadb050351a65bb",
    "openai/whisper-small": "973afd24965f72e36ca33b3055d56a652f456b4d",
    "facebook/wav2vec2-base-960h": "22aad52d435eb6dbaf354bdad9b0da84ce7d6156",
}
"""The default revision of each checkpoint: the one that the published figures were measured
with."""
_WEIGHTS = ["model.safetensors", "model.safetensors.index.json", "model-*.safetensors"]
"""The patterns of the files with weights: one file, or an index and its shards."""
_FILES = ["*config.json", "tokenizer.json", "vocab.json", *_WEIGHTS]
"""The patterns of all the files that are downloaded."""


def pin(name: str, revision: str | None) -> tuple[str, str | None]:
    """The name and the revision under which the same files will be found again.

    For a folder, they are its absolute path and None. For a name on Hugging Face, they are that
    name and the hash of a commit; the checkpoint is downloaded if necessary, as by `locate`.
    """
    if Path(name).is_dir():
        return str(Path(name).resolve()), None
    return name, locate(name, revision or PINNED.get(name)).name


def locate(name: str, revision: str | None) -> Path:
    """The folder of a checkpoint, which is downloaded unless the cache has it.

    Args:
        name: A folder, or a name on Hugging Face.
        revision: A branch, tag or commit on Hugging Face. It must be None for a folder.

    Raises:
        InputError: If the folder does not exist, `huggingface_hub` is not installed, the download
            fails, or the downloaded checkpoint lacks its safetensors or config.json.
    """
    if revision is None and Path(name).is_dir():
        return Path(name)
    if Path(name).is_absolute() or name.startswith((".", "~")):
        raise InputError(f"{name}: the checkpoint's folder does not exist")
    try:
        from huggingface_hub import snapshot_download
    except ImportError:
        raise InputError.lacks_extra(name, "pretrained") from None
    wanted: dict[str, Any] = {"revision": revision, "allow_patterns": _FILES}
    with suppress(OSError, ValueError):
        if _is_whole(folder := Path(snapshot_download(name, local_files_only=True, **wanted))):
            return folder
    try:
        folder = Path(snapshot_download(name, **wanted))
    except Exception as error:  # Connection errors and the hub's errors have no common base.
        raise download_failure(name, error, "a folder as --checkpoint") from error
    if not _is_whole(folder):
        raise InputError(f"{name}: has no weights as safetensors, or its download was cut short")
    return folder


def download_failure(name: str, error: Exception, instead: str) -> InputError:
    """The error to raise when the download of `name` from Hugging Face failed with `error`.

    `instead` tells the user what to give in its place, such as "a folder as --checkpoint".
    """
    cause = " ".join(str(error).split()).partition(". ")[0][:120]
    return InputError(
        f"{name}: is not in the cache, and cannot be downloaded from Hugging Face ({cause}); "
        f"check the name and the network, or give {instead}"
    )


def _is_whole(folder: Path) -> bool:
    """Whether a folder has config.json and every file of the weights."""
    names = {"model.safetensors"}
    if (index := folder / "model.safetensors.index.json").exists():
        names = set(read_json(index)["weight_map"].values())
    return all((folder / name).exists() for name in (*names, "config.json"))


def read_json(path: Path) -> Any:
    """The contents of a JSON file. Raises `InputError` if the file is not JSON."""
    try:
        return json.loads(read_text(path))
    except ValueError as error:
        raise error if isinstance(error, InputError) else InputError(f"{path}: not JSON") from None


def audio_settings(folder: Path) -> dict[str, Any]:
    """The settings of a checkpoint's feature extractor, such as `sampling_rate`; empty if none.

    Version 5 of `transformers` nests them in processor_config.json, and earlier versions write
    preprocessor_config.json.
    """
    if (nested := folder / "processor_config.json").exists():
        parts = read_json(nested)
        if found := parts.get("feature_extractor") or parts.get("audio_processor"):
            return found
    alone = folder / "preprocessor_config.json"
    return read_json(alone) if alone.exists() else {}


def frame_and_hop(settings: dict[str, Any]) -> tuple[int, int]:
    """The frame length and the hop, in samples, of a network for raw audio.

    They follow from the convolutions listed in `settings`, the contents of its config.json.
    """
    strides, kernels = settings["conv_stride"], settings["conv_kernel"]
    size = 1 + sum((k - 1) * math.prod(strides[:n]) for n, k in enumerate(kernels))
    return size, math.prod(strides)


def read_network(folder: Path, system: str, kind: str, **options: Any) -> Any:
    """Load a checkpoint's network, frozen and in evaluation mode, without progress bars.

    Args:
        folder: The checkpoint's folder.
        system: The name of what needs the network, for the error if `transformers` is missing.
        kind: The name of the class in `transformers`, such as "AutoModelForCTC".
        **options: Passed on to the class's `from_pretrained`.

    Raises:
        InputError: If `transformers` is not installed, or if the checkpoint cannot be read or lacks
            some weights.
    """
    try:
        import transformers
        from transformers.utils import logging
    except ImportError:
        raise InputError.lacks_extra(system, "pretrained") from None
    had_bars, verbosity = logging.is_progress_bar_enabled(), logging.get_verbosity()
    logging.disable_progress_bar()
    logging.set_verbosity_error()
    try:
        network, report = getattr(transformers, kind).from_pretrained(
            folder, use_safetensors=True, output_loading_info=True, **options
        )
    except Exception as error:  # Each library that reads a part has errors of its own.
        raise InputError(
            f"{folder}: cannot be read: {' '.join(str(error).split())[:200]}"
        ) from error
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()
    # `masked_spec_embed` replaces masked frames in training only, so many checkpoints lack it.
    if missing := [name for name in report["missing_keys"] if "masked_spec_embed" not in name]:
        raise InputError(f"{folder}: lacks the weights {min(missing)}")
    return network.eval().requires_grad_(False)
