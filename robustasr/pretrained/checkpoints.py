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
"""The revisions that the published figures were measured with."""
_WEIGHTS = ["model.safetensors", "model.safetensors.index.json", "model-*.safetensors"]
_FILES = ["*config.json", "tokenizer.json", "vocab.json", *_WEIGHTS]


def pin(name: str, revision: str | None) -> tuple[str, str | None]:
    """The name and the revision under which the same files will be found again."""
    if Path(name).is_dir():
        return str(Path(name).resolve()), None
    return name, locate(name, revision or PINNED.get(name)).name


def locate(name: str, revision: str | None) -> Path:
    """The folder of a checkpoint. It is downloaded unless the cache has it."""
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
    except Exception as error:  # Those of the network and of the hub have no common base.
        raise download_failure(name, error, "a folder as --checkpoint") from error
    if not _is_whole(folder):
        raise InputError(f"{name}: has no weights as safetensors, or its download was cut short")
    return folder


def download_failure(name: str, error: Exception, instead: str) -> InputError:
    """The error for anything that Hugging Face did not give, and what to give `instead`."""
    cause = " ".join(str(error).split()).partition(". ")[0][:120]
    return InputError(
        f"{name}: is not in the cache, and cannot be downloaded from Hugging Face ({cause}); "
        f"check the name and the network, or give {instead}"
    )


def _is_whole(folder: Path) -> bool:
    names = {"model.safetensors"}
    if (index := folder / "model.safetensors.index.json").exists():
        names = set(read_json(index)["weight_map"].values())
    return all((folder / name).exists() for name in (*names, "config.json"))


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except ValueError as error:
        raise error if isinstance(error, InputError) else InputError(f"{path}: not JSON") from None


def audio_settings(folder: Path) -> dict[str, Any]:
    """How a checkpoint wants its audio. Version 5 of `transformers` nests that in another file."""
    if (nested := folder / "processor_config.json").exists():
        parts = read_json(nested)
        if found := parts.get("feature_extractor") or parts.get("audio_processor"):
            return found
    alone = folder / "preprocessor_config.json"
    return read_json(alone) if alone.exists() else {}


def frame_and_hop(settings: dict[str, Any]) -> tuple[int, int]:
    """In samples, of a network for raw audio, from the convolutions that its config.json lists."""
    strides, kernels = settings["conv_stride"], settings["conv_kernel"]
    size = 1 + sum((k - 1) * math.prod(strides[:n]) for n, k in enumerate(kernels))
    return size, math.prod(strides)


def read_network(folder: Path, system: str, kind: str, **options: Any) -> Any:
    """The network of a checkpoint, as the class of `transformers` that is called `kind`."""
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
    # Only training masks the input, so many checkpoints leave out what stands in for it.
    if missing := [name for name in report["missing_keys"] if "masked_spec_embed" not in name]:
        raise InputError(f"{folder}: lacks the weights {min(missing)}")
    return network.eval().requires_grad_(False)
