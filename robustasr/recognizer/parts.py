"""Making a registered module from its options, and checking what it returns.

The keywords of a part's constructor are its options, apart from those that the system supplies.
"""

import inspect
import json
from collections.abc import Mapping
from typing import Any, get_type_hints

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError
from torch import Tensor, nn

from robustasr._registry import label, registered
from robustasr._tensor import has_data, zero_padding
from robustasr.errors import InputError, check_choice

_SUPPLIED = {
    "frontend": ("sample_rate",),
    "enhancer": ("sample_rate",),
    "normalization": ("dim",),
    "emissions": ("num_states", "dim"),
}
"""For each group, the arguments that the system passes to a constructor that declares them."""


def parameters_of(part: type) -> Mapping[str, inspect.Parameter]:
    """The parameters of a part's constructor; none if it only inherits `nn.Module.__init__`."""
    has_constructor = inspect.getattr_static(part, "__init__") is not nn.Module.__init__
    return inspect.signature(part).parameters if has_constructor else {}


def checked_options(group: str, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options given for a part against its constructor.

    Args:
        group: The part's group in the registry.
        name: The part's registered name.
        given: The options that the system sets.

    Returns:
        The options as JSON data. The constructor's defaults are filled in, so that a model file
        records them.

    Raises:
        InputError: If the part is not an `nn.Module`, or an option is unknown, missing or invalid.
    """
    part, what = registered(group, name), label(group, name)
    if not issubclass(part, nn.Module):
        raise InputError(f"{what} must be a subclass of torch.nn.Module")
    every = parameters_of(part).values()
    named = (each for each in every if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    own = {each.name: each for each in named if each.name not in _SUPPLIED[group]}
    if not any(each.kind is each.VAR_KEYWORD for each in every):
        for key in given:
            if not own:
                raise InputError(f"{what} has no options, so not {key!r}")
            check_choice(f"option of {what}:", key, own)
    options = {key: each.default for key, each in own.items() if _is_plain(each.default)}
    for key, each in own.items():
        if key not in given and each.default is each.empty:
            raise InputError(f"{what} needs its option {key}")
    for key, value in given.items():
        try:
            adapter = _adapter(part, key)
            options[key] = adapter.dump_python(adapter.validate_python(value), mode="json")
        except ValueError as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
            raise InputError(f"{key}, an option of {what}: {cause}") from None
    return json.loads(json.dumps(options))  # Tuples become lists, as they do in a model file.


def make(group: str, name: str, options: Mapping[str, Any], **supplied: int) -> Any:
    """Make a module of a registered class.

    Args:
        group: The part's group in the registry.
        name: The part's registered name.
        options: The result of `checked_options`.
        **supplied: Values from the system, such as `sample_rate`. Each is passed only if the
            constructor declares it.
    """
    part = registered(group, name)
    arguments = {key: _adapter(part, key).validate_python(x) for key, x in options.items()}
    arguments |= {key: x for key, x in supplied.items() if key in parameters_of(part)}
    try:
        return part(**arguments)
    except (ValueError, AssertionError) as error:
        raise InputError(f"{label(group, name)} refuses its options: {error}") from error


def checked_shape(what: str, output: object, shape: tuple[int, ...], meaning: str) -> Tensor:
    """Return a part's output, or raise an `InputError` unless it is a float tensor of `shape`.

    Args:
        what: How the message refers to the part.
        output: What the part returned.
        shape: The expected shape.
        meaning: The names of the axes for the message, such as "(batch, frames, dim)".
    """
    if not (isinstance(output, Tensor) and output.shape == shape and output.is_floating_point()):
        raise InputError(f"{what} must return floats of {meaning}, here {shape}; {got(output)}")
    return output


def checked_values(what: str, output: Tensor, lengths: Tensor, given: Tensor) -> Tensor:
    """Zero the padding of a part's output, and raise an `InputError` for NaN or infinity in it.

    Args:
        what: How the message refers to the part.
        output: `(batch, time, ...)`, as the part returned it.
        lengths: `(batch,)` valid lengths of the output.
        given: The part's input, whose dtype the result takes. An item that already held NaN or
            infinity here raises no error.
    """
    output = zero_padding(output.to(given.dtype), lengths)
    if has_data(output) and (_is_finite(given) & ~_is_finite(output)).any():
        raise InputError(f"{what} returned NaN or infinity")
    return output


def got(output: object) -> str:
    """Describe what a part returned, for an error message."""
    if isinstance(output, Tensor):
        return f"it returned {output.dtype} of {tuple(output.shape)}"
    return f"it returned a {type(output).__name__}"


def _is_finite(batch: Tensor) -> Tensor:
    """`(batch,)`: whether all the values of each item are finite."""
    return batch.isfinite().flatten(1).all(1)


def _is_plain(value: object) -> bool:
    """Whether JSON can hold a default. Any other default, such as a function, is not stored."""
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


def _adapter(part: type, key: str) -> TypeAdapter[Any]:
    """The validator of the option `key`: by its annotation, or else by the type of its default."""
    default = getattr(parameters_of(part).get(key), "default", None)
    usual = type(default) if isinstance(default, bool | int | float | str | tuple) else Any
    try:
        hints = get_type_hints(inspect.getattr_static(part, "__init__"), include_extras=True)
        return TypeAdapter(hints.get(key, usual), config=ConfigDict(allow_inf_nan=False))
    except (NameError, PydanticUserError):  # The annotation is unknown, or is no type of data.
        return TypeAdapter(usual)
