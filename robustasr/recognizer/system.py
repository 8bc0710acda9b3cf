"""Named systems, and reading a system from a YAML file."""

from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from robustasr._registry import group_of, is_built_in, label, names, refuse_unknown, registered
from robustasr.data.text import read_text
from robustasr.errors import InputError
from robustasr.frontend.config import ALL_NAMES
from robustasr.recognizer.options import IMPLIED_KINDS, System
from robustasr.recognizer.part_options import Options, model_options_of

_FILES = {path.stem: path for path in Path(__file__).parents[1].glob("systems/*/*.yaml")}
"""The YAML file of each built-in system. A name that starts with "_" is only a template."""
SYSTEMS = tuple(sorted(name for name in _FILES if not name.startswith("_")))
"""The names of the built-in systems that have a YAML file. A front-end's name is a system too."""
_NAMED_SECTIONS = ("enhancer", "frontend", "normalization")
"""The sections that may be given as just the name of a part."""
_SYSTEM_GROUPS = ("frontend", "emissions", "kind")
"""The groups whose parts' names also serve as the names of systems."""
Parsed = TypeVar("Parsed", bound=BaseModel)
SystemLike = str | Path | Mapping[str, Any] | System


class _Loader(yaml.SafeLoader):
    """A YAML loader that builds plain data only, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise yaml.MarkedYAMLError(None, None, f"{key} is given twice", node.start_mark)
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, source: object) -> Any:
    """Parse YAML text without running anything in it. `source` names the text in errors."""
    if len(text) > 2**20:
        raise InputError(f"{source}: larger than the limit of 1 MB for a configuration")
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        cause = " ".join(str(getattr(error, "problem", error)).split())
        raise InputError(f"{source}{where}: not valid YAML: {cause}") from error


def read_yaml(path: Path) -> dict[str, Any]:
    """The keys and values of a configuration file."""
    content = parse_yaml(read_text(path), path)
    if not isinstance(content, dict):
        raise InputError(
            f"{path}: a configuration must be keys with values, such as `base: robust`"
        )
    return content


def merge(base: Mapping[str, Any], changes: Mapping[str, Any], depth: int = 4) -> dict[str, Any]:
    """A copy of `base` with `changes` applied, section by section.

    Args:
        base: The keys of a configuration, with its sections as nested mappings.
        changes: New values. A dotted key such as "model.num_states" reaches into a section.
        depth: How many levels of nested mappings are merged. Deeper ones are replaced whole.
    """
    merged = dict(base)
    for key, value in _by_section(changes).items():
        if isinstance(value, Mapping) and depth:
            below = merged.get(key)
            below = _surviving_options(key, below, value) if isinstance(below, Mapping) else {}
            value = merge(below, value, depth - 1)
        merged[key] = value
    return merged


def _by_section(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Gather the changes to each section into one mapping, so that their order does not matter.

    For example, {"model.top_k": 3, "frontend": "lpcc"} becomes {"model": {"top_k": 3}, "frontend":
    {"name": "lpcc"}}.
    """
    gathered: dict[str, Any] = {}
    for key, value in changes.items():
        key, _, inner = str(key).partition(".")
        if inner:
            value = {inner: value}
        elif key in _NAMED_SECTIONS and isinstance(value, str):
            value = {"name": value}
        if isinstance(value, Mapping) and isinstance(gathered.get(key), Mapping):
            value = {**gathered[key], **value}
        gathered[key] = value
    return gathered


def _surviving_options(key: str, section: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    """The entries of the section called `key` that still apply after `changes` to that section.

    If the changes name another part or another model type, the old options are dropped, since the
    new part has different ones. A new front-end still keeps the sample rate.
    """
    if changes.get("type", section.get("type")) != section.get("type"):
        return {}
    old, new = section.get("name"), changes.get("name")
    if key not in _NAMED_SECTIONS or new in (None, old):
        return section
    if key == "frontend":  # The front-ends of the class `Frontend` all have the same options.
        are_alike = all(name in ALL_NAMES for name in (old or new, new))
        return section if are_alike else {k: x for k, x in section.items() if k == "sample_rate"}
    return {} if old else section


def _known_keys(kind: type[BaseModel] = Options) -> set[str]:
    """The field names of a class of options and of all its subclasses, for spelling hints."""
    return set(kind.model_fields).union(*(_known_keys(child) for child in kind.__subclasses__()))


def validate(kind: type[Parsed], values: Any, source: object) -> Parsed:
    """Make options of the class `kind` from plain `values`.

    Raises:
        InputError: If the values are invalid. The message names the `source`, the first faulty key
            and the cause.
    """
    try:
        return kind.model_validate(values)
    except ValidationError as invalid:
        error = invalid.errors(include_input=False)[0]
        place = [str(part) for part in error["loc"]]
        cause = error["msg"].removeprefix("Value error, ")
        if error["type"] == "extra_forbidden":
            close = get_close_matches(place[-1], _known_keys() - {place[-1]}, n=1, cutoff=0.7)
            cause = "unknown key" + (f" (did you mean {close[0]!r}?)" if close else "")
        raise InputError(": ".join(filter(None, [str(source), ".".join(place), cause]))) from None


def is_system_name(name: str) -> bool:
    """Whether `name` names a system, as opposed to a file."""
    return any(part in SYSTEMS or group_of(part, *_SYSTEM_GROUPS) for part in name.split("+"))


def _named(name: str) -> dict[str, Any]:
    """The keys of the system whose name has the form `[ENHANCER+]SYSTEM[+NORMALISATION]`."""
    parts, changes = name.split("+"), {"name": name}
    if len(parts) > 3:
        raise InputError(f"{name}: a system is written [ENHANCER+]SYSTEM[+NORMALISATION]")
    if len(parts) == 3 or (len(parts) == 2 and _starts_with_enhancer(*parts)):
        changes["enhancer.name"] = parts.pop(0)
    if len(parts) == 2:
        changes["normalization.name"] = parts.pop()
    return merge(_plain(parts[0]), changes)


def _starts_with_enhancer(first: str, second: str) -> bool:
    """Whether "first+second" means ENHANCER+SYSTEM, as opposed to SYSTEM+NORMALISATION."""
    if group_of(second, "normalization") and is_system_name(first):
        return False
    return bool(group_of(first, "enhancer")) or not is_system_name(first)


def _plain(name: str) -> dict[str, Any]:
    """The keys of a system whose name has no "+".

    The name is that of a built-in system or of a registered part. A front-end or an emission
    density is put into the template `_frontend.yaml`, and a kind into its own base system.
    """
    if name in SYSTEMS:
        for each in _SYSTEM_GROUPS:
            if name in names(each) and not is_built_in(each, name):
                raise InputError(f"{label(each, name)} has the name of a system; rename it")
        return _on_base(read_yaml(_FILES[name]))
    group = group_of(name, *_SYSTEM_GROUPS)
    if group is None:
        own = [n for each in _SYSTEM_GROUPS[1:] for n in names(each) if not is_built_in(each, n)]
        refuse_unknown("system", name, [*SYSTEMS, *names("frontend"), *own])
    if group == "kind":
        return _of_kind(name)
    key = "frontend.name" if group == "frontend" else "model.type"
    return merge(read_yaml(_FILES["_frontend"]), {key: name})


def _of_kind(name: str) -> dict[str, Any]:
    """The keys of a kind's `base_system`, switched to that kind.

    If the kind has its own class of options, the base's section `model` is dropped for it.
    """
    kind = registered("kind", name)
    base = merge(_named(getattr(kind, "base_system", "mfcc")), {"kind": name})
    section = getattr(kind, "Options", None)
    if section is None or section is model_options_of(base["model"]["type"]):
        return base
    return merge(base, {"model.type": name})


def _on_base(values: Mapping[str, Any]) -> dict[str, Any]:
    """Apply a configuration's keys to the system that it starts from.

    That is the system which its key `base` names, or else the base system of the user's kind that
    it names, or else a Gaussian model with default options.
    """
    changes, kind = dict(values), values.get("kind")
    if "base" in changes:
        base = _named(str(changes.pop("base")))
    elif kind and group_of(kind, "kind") and not is_built_in("kind", kind):
        base = _named(kind)
    else:
        base = {"model": {"type": "gaussian"}}
    return merge(base, changes)


def load_system(source: SystemLike, changes: Mapping[str, Any] | None = None) -> System:
    """Load the description of a recogniser: its front-end, its model and their options.

    Args:
        source: The name of a system, a YAML file or a mapping. A name may have an enhancer before
            it and a normalisation after it, as in "mine+mfcc+cmvn". A `System` is accepted too.
        changes: Values that override those of `source`. A dotted key such as "model.num_states"
            reaches into a section.

    Raises:
        InputError: If the name is unknown, the file cannot be read or is not valid YAML, a key is
            unknown, a value is out of range, or the sections do not suit each other.

    Examples:
        >>> load_system("osalpc", {"model.num_mixtures": 2}).frontend.name
        'osalpc'
    """
    origin: object = "system"
    if isinstance(source, System):
        values = source.model_dump(exclude={"kind"} if source.kind in IMPLIED_KINDS else None)
    elif isinstance(source, Mapping):
        values = _on_base(source)
    elif Path(source).suffix.lower() in (".yaml", ".yml"):
        origin, content = source, {"name": Path(source).stem} | read_yaml(Path(source))
        try:
            values = _on_base(content)
        except InputError as error:
            raise InputError(f"{source}: base: {error}") from None
    else:
        origin, values = source, _named(str(source))
    return validate(System, merge(values, changes or {}), origin)
