"""The entries of a comparison: systems to train, and recognisers that are trained already."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from robustasr.errors import InputError
from robustasr.recognizer import Recognizer, System, load_system
from robustasr.recognizer.enhancer import Enhancer
from robustasr.recognizer.system import SystemLike, is_system_name
from robustasr.training.procedure import training_of


class Contender(NamedTuple):
    """A system under the name that the tables give it, with its `model` if it has one already."""

    name: str
    system: System
    model: Recognizer | None = None

    @property
    def training(self) -> str:
        """How the system is trained, in a few words for the tables."""
        system, training = self.system, training_of(self.system)
        enhancer = ["enhancer trained in noise"] if Enhancer.learns(system) else []
        if training.is_pretrained:
            return ", ".join(["pretrained", *enhancer])
        parts = ["in noise" if system.multi_condition or training.makes_own_noise else "clean"]
        parts += enhancer
        if training.is_partly_pretrained or system.frontend.pretrained:
            parts.append("partly pretrained")
        if self.model:
            parts.append("one model for all seeds")
        return ", ".join(parts)


def is_model_file(source: object) -> bool:
    """Whether a system is given as a model file, and not by its name or as YAML."""
    if not isinstance(source, str | Path):
        return False
    if suffix := Path(source).suffix.lower():
        return suffix == ".safetensors" or (
            suffix not in (".yaml", ".yml") and Path(source).is_file()
        )
    return Path(source).is_file() and not is_system_name(str(source))


def as_contenders(
    sources: Sequence[SystemLike | Recognizer], device: str | torch.device
) -> list[Contender]:
    """The systems, each under a name of its own.

    A model file is named after the file, and a recogniser after its system. If another has that
    name too, a file gets its whole path, and a recogniser its place in the list.
    """
    found = [_contender(source, device) for source in sources]
    uses = Counter(each.name for each in found)
    for place, (source, each) in enumerate(zip(sources, found, strict=True)):
        if each.model and uses[each.name] > 1:
            name = str(source) if is_model_file(source) else f"{each.name} ({place + 1})"
            found[place] = each._replace(name=name)
    names = [each.name for each in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two systems are both called {twice[0]}")
    return found


def _contender(source: SystemLike | Recognizer, device: str | torch.device) -> Contender:
    if isinstance(source, Recognizer):
        return Contender(source.system.name, source.system, source)
    if isinstance(source, str | Path) and is_model_file(source):
        model = Recognizer.load(source, device)
        return Contender(Path(source).stem, model.system, model)
    system = load_system(source)
    return Contender(system.name, system)
