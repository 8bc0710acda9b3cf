"""From state scores to words. Nothing here knows of waveforms, or of what made the scores."""

__all__: list[str] = []
