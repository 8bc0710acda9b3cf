"""The conditions that a recogniser is tested in."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

from robustasr.data.levels import SPEECH_LEVELS
from robustasr.errors import InputError, check_choice, check_range, listed


@dataclass(frozen=True)
class Condition:
    """What is done to each test recording: a channel, then margins, then noise.

    Args:
        noise: "white", "pink", "car" (a simulated cabin) or an audio file. None adds no noise.
        snr: The signal-to-noise ratio in decibels, or None if there is no noise.
        pad: Seconds of margin to add at each end of a recording.
        channel: An audio file that holds an impulse response, or a simulated cabin such as
            "cabin-42". None applies no channel.
        speech_level: The power that the SNR is set against: "mean" over the whole recording, or
            "active" while someone speaks, as in `robustasr.data.mix`.

    Raises:
        InputError: If only one of `noise` and `snr` is given, `snr` is outside -100 to 200, `pad`
            is outside 0 to 60, or `speech_level` is unknown.
    """

    noise: str | None = None
    snr: float | None = None
    pad: float = 0.25
    channel: str | None = None
    speech_level: str = "mean"

    def __post_init__(self) -> None:
        check_range("pad", self.pad, 0, 60)
        check_range("the SNR", self.snr or 0, -100, 200)
        check_choice("speech level", self.speech_level, SPEECH_LEVELS)
        for name in ("noise", "channel"):
            if isinstance(source := getattr(self, name), Path):
                object.__setattr__(self, name, str(source))
        if (self.noise is None) != (self.snr is None):
            raise InputError("a noise and an SNR must be given together")

    @property
    def noise_name(self) -> str:
        return "none" if self.noise is None else Path(self.noise).stem

    @property
    def channel_name(self) -> str:
        return "no channel" if self.channel is None else Path(self.channel).stem

    @property
    def setting(self) -> "Condition":
        """The same condition without its noise."""
        return replace(self, noise=None, snr=None)

    @property
    def snr_name(self) -> str:
        return "clean" if self.snr is None else f"{self.snr:g} dB"

    @property
    def name(self) -> str:
        """The noise and the SNR, or "clean"."""
        return f"{self.noise_name}, {self.snr_name}" if self.noise else self.snr_name


def grid(
    noises: Sequence[str | Path],
    snrs: Sequence[float | None],
    pad: float = 0.25,
    channel: str | Path | Sequence[str | Path | None] | None = None,
    speech_level: str = "mean",
) -> list[Condition]:
    """List the conditions of every noise at every SNR, through every channel.

    Args:
        noises: "white", "pink", "car" or audio files.
        snrs: Signal-to-noise ratios in decibels. None is clean speech, which comes once for each
            channel.
        pad: Seconds of margin at each end of a recording.
        channel: A room or channel, or a list of them in which None stands for no channel.
        speech_level: What the SNRs are set against, as in `robustasr.data.mix`.

    Raises:
        InputError: If two noises or two channels are files of the same name, or `Condition` refuses
            an SNR, `pad` or `speech_level`.

    Examples:
        >>> [(each.noise, each.snr) for each in grid(["white", "pink"], [None, 10])]
        [(None, None), ('white', 10), ('pink', 10)]
    """
    channels = [channel] if isinstance(channel, str | Path | None) else channel
    for what, sources in (("noises", noises), ("channels", filter(None, channels))):
        stems = [Path(source).stem for source in dict.fromkeys(map(str, sources))]
        if twice := [stem for stem in stems if stems.count(stem) > 1]:
            raise InputError(f"two {what} are both called {twice[0]}; rename one")
    clean = [(None, None) for snr in snrs if snr is None]
    noisy = [(str(noise), snr) for noise in noises for snr in snrs if snr is not None]
    return once_each(
        [
            Condition(noise, snr, pad, None if each is None else str(each), speech_level)
            for each in channels
            for noise, snr in [*clean, *noisy]
        ]
    )


def once_each(conditions: Sequence[Condition]) -> list[Condition]:
    """Drop repeated conditions, which would weigh double in a mean, and warn of them."""
    names = full_names(conditions)
    if twice := [f'"{names[each]}"' for each, count in Counter(conditions).items() if count > 1]:
        warnings.warn(f"listed twice, and tested and counted once: {listed(twice)}", stacklevel=3)
    return list(names)


def setting_names(conditions: Sequence[Condition]) -> dict[Condition, str]:
    """Name each `setting` among the conditions by only the parts in which the settings differ.

    The parts are the channel, the margins and the speech level. A lone setting has an empty name.
    """
    parts = {
        each.setting: (each.channel_name, f"margins {each.pad:g} s", f"{each.speech_level} level")
        for each in conditions
    }
    differs = [len(set(column)) > 1 for column in zip(*parts.values(), strict=True)]
    return {setting: ", ".join(compress(own, differs)) for setting, own in parts.items()}


def full_names(conditions: Sequence[Condition]) -> dict[Condition, str]:
    """Each condition's `name`, followed by its setting's if there are several."""
    settings = setting_names(conditions)
    names = {each: (each.name, settings[each.setting]) for each in conditions}
    return {each: "; ".join(filter(None, parts)) for each, parts in names.items()}


def curves(conditions: Sequence[Condition]) -> dict[tuple[Condition, str], list[Condition]]:
    """Group the conditions into curves over the SNR, one for each setting and noise.

    A setting's clean condition belongs to each of its curves.
    """
    found = {}
    for setting in dict.fromkeys(each.setting for each in conditions):
        own = [each for each in dict.fromkeys(conditions) if each.setting == setting]
        for noise in dict.fromkeys(each.noise for each in own if each.noise) or ["none"]:
            found[setting, noise] = [each for each in own if each.noise in (noise, None)]
    return found
