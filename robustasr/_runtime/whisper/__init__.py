"""Whisper held to a grammar. PyTorch and ONNX Runtime only supply its network."""
