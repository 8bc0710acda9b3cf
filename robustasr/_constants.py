"""Buffers that follow from a module's options, and so are not in its `state_dict`.

Large models are built on the meta device, which has no memory, and are then filled from a
`state_dict`. That would leave these buffers empty, so each module keeps a copy of their values.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from robustasr.errors import InputError


def _builds_without_memory() -> bool:
    return not torch.compiler.is_compiling() and torch.empty(0).is_meta


@contextmanager
def with_values() -> Iterator[None]:
    """A context or a decorator, in which tensors are made on the CPU in place of meta."""
    with torch.device("cpu") if _builds_without_memory() else nullcontext():
        yield


class WithConstants(nn.Module):
    """A module whose constants get their values back whenever they leave the meta device."""

    def register_constant(
        self, name: str, make: Callable[[], Tensor], learnable: bool = False
    ) -> None:
        """Attach the tensor that `make` gives.

        It is in the `state_dict` only if it is `learnable`.
        """
        with with_values():
            value = make()
        value = value.to(torch.get_default_dtype()) if value.is_floating_point() else value
        placed = value.to("meta") if _builds_without_memory() else value
        if learnable:
            self.register_parameter(name, nn.Parameter(placed))
        else:
            self.register_buffer(name, placed, persistent=False)
            self._values[name] = value

    def constant(self, name: str) -> Tensor:
        """The values of a constant, even while the module is on the meta device."""
        return self._values[name]

    @property
    def _values(self) -> dict[str, Tensor]:
        return vars(self).setdefault("_constant_values", {})

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """Refill a constant that is assigned anew, as `transformers` does when it loads a model."""
        waiting = self._without_values()
        super().register_buffer(name, tensor, persistent)
        self._fill(waiting)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        """Refill the constants after a conversion such as `to_empty` has taken them off meta."""
        waiting = self._without_values()
        super()._apply(*args, **kwargs)
        self._fill(waiting)
        return self

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        """With `assign=True`, move the constants off meta too; PyTorch moves only what is saved."""
        if metadata.get("assign_to_params_buffers"):
            device = next((tensor.device for tensor in state.values()), "cpu")
            for name in self._without_values():
                setattr(self, name, torch.empty_like(self.get_buffer(name), device=device))
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def _without_values(self) -> list[str]:
        buffers = ((name, self._buffers.get(name)) for name in self._values)
        return [name for name, buffer in buffers if buffer is not None and buffer.is_meta]

    def _fill(self, waiting: list[str]) -> None:
        for name in set(waiting) - set(self._without_values()):
            if (value := self._values[name]).is_meta:
                raise InputError(
                    f"{type(self).__name__} was given its {name} on the meta device, so their "
                    'values are unknown; make them under `with torch.device("cpu")`'
                )
            self._buffers[name] = value.to(self.get_buffer(name), copy=True)
