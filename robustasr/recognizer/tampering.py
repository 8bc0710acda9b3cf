"""Noticing the changes to a recogniser that would have no effect, or would not be saved."""

import warnings
from pathlib import Path
from typing import Any

from torch import nn

from robustasr.errors import InputError
from robustasr.recognizer.extractor import USE_THE_REGISTRY, is_replica
from robustasr.recognizer.options import System
from robustasr.recognizer.sections import Decoding

_OPTIONS = {"config", "lexicon", "language_model", *System.model_fields, *Decoding.model_fields}
"""Names of options that a user might try to assign to a recogniser, where they would be ignored."""


def check_assignment(recognizer: nn.Module, name: str, value: Any, is_subclass: bool) -> None:
    """Refuse an assignment to a finished recogniser, if recognition or `save` would ignore it.

    The model may be replaced by another of the same class, such as an adapted copy. The enhancer
    and the extractor may not be replaced, since they hold options of their own.

    Args:
        recognizer: The recogniser that is assigned to.
        name: The name of the attribute.
        value: The new value.
        is_subclass: Whether the recogniser belongs to a subclass of `Recognizer`, which may add
            modules of its own.
    """
    present = dict(recognizer.named_children()).get(name)
    is_alike = present is not None and type(value) is type(present)
    if is_alike and (name not in ("enhancer", "extractor") or is_replica(recognizer)):
        return
    is_reserved = name in _OPTIONS or isinstance(getattr(type(recognizer), name, None), property)
    if present is not None or (isinstance(value, nn.Module) and (is_reserved or not is_subclass)):
        raise InputError(f"a recogniser cannot be given another {name}. {USE_THE_REGISTRY}")
    if is_reserved:
        raise InputError(
            f"a recogniser's {name} cannot be assigned. Give a threshold to each call and a "
            "grammar to `with_language`; for any other option, change the system and train again"
        )


def check_opens_again(recognizer: nn.Module, rebuilt: nn.Module, path: Path) -> None:
    """Refuse to save a recogniser whose modules or tensor shapes differ from its configuration.

    Args:
        recognizer: The recogniser that is about to be saved.
        rebuilt: A new recogniser made from the same configuration. Its tensors are overwritten.
        path: The file to be written, for the error message.
    """
    own, built = (
        {name: type(module) for name, module in each.named_modules()}
        for each in (recognizer, rebuilt)
    )
    refusal = f"{path}: not written, as it could not be opened again"
    if changed := sorted(name for name in own | built if own.get(name) is not built.get(name)):
        raise InputError(f"{refusal}: {changed[0]} has been replaced. {USE_THE_REGISTRY}")
    try:
        rebuilt.load_state_dict(recognizer.state_dict())
    except RuntimeError as error:
        raise InputError(f"{refusal}: {' '.join(str(error).split())[:200]}") from error


def warn_of_ignored_forward(recognizer: nn.Module, original: type[nn.Module]) -> None:
    """Warn if the recogniser's `forward` has hooks, or overrides that of the class `original`.

    Recognition does not call `forward`, so such changes have no effect on it. This is only a
    warning, because a program may well change `forward` for its training alone.
    """
    is_replaced = getattr(recognizer.forward, "__func__", None) is not original.forward
    if is_replaced or recognizer._forward_pre_hooks or recognizer._forward_hooks:
        warnings.warn(
            "recognition does not call the recogniser's `forward`, so a hook on it or an override "
            "has no effect here. To change the audio, register an enhancer; to change the "
            "features, a front-end",
            stacklevel=5,
        )
