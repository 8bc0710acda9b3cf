"""Pretrained networks: finding their checkpoints, and running them through `transformers`."""

__all__: list[str] = []
