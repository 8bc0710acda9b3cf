"""The names and options of front-ends."""

from dataclasses import dataclass, fields
from typing import Any

from robustasr.errors import InputError, check_choice, check_range
from robustasr.frontend.autocorrelation import ESTIMATORS as AUTOCORRELATIONS
from robustasr.frontend.encoder import INNER_OUTPUTS, OUTPUTS
from robustasr.frontend.framing import WINDOWS
from robustasr.frontend.lifter import LIFTERS
from robustasr.frontend.spectrum import fft_size_for

ESTIMATORS = (
    *("lp", "fb", "fb-lp", "lp-fb", "osa-lp", "osa-lp-fb"),
    *("smc", "lsmywe", "fixed-point"),
)
NAMES = tuple(f"{estimator}-{form}" for form in "cf" for estimator in ESTIMATORS)
"""Every estimator, as a cepstrum (-c) and frequency-filtered (-f)."""

COMPRESSED = ("pncc", "rasta-plp", "gfcc", "pcen")
"""The estimators that have a stage of `compression`. Each comes only as a cepstrum."""

_ALIASES = {"lpcc": "lp-c", "mfcc": "fb-c", "osalpc": "osa-lp-c", "plp": "plp-c", "fbank": "fb-e"}
_ALIASES |= {name: f"{name}-c" for name in COMPRESSED}
_HTK = {"htk-mfcc": "fb-c", "htk-fbank": "fb-e"}
ALL_NAMES = (*NAMES, *_ALIASES, *_HTK, "embedding")

TAPS = {"1-z^-1": (1.0, -1.0), "z-z^-1": (1.0, 0.0, -1.0)}
LEARNABLE = ("preemphasis", "lifter", "taps", "filterbank", "encoder", "pcen")
_DEFAULTS: dict[str, dict[str, Any]] = {
    "htk-fbank": {"frame_ms": 25.0, "num_bands": 23},
    "htk-mfcc": {"frame_ms": 25.0, "num_bands": 23, "lifter": "bandpass", "lifter_length": 22},
    "embedding": {"frame_ms": 25.0, "hop_ms": 40.0},
    "pncc": {"frame_ms": 25.6, "num_bands": 40, "low_hz": 200.0, "preemphasis": 0.97},
    "rasta-plp": {"frame_ms": 25.0},
    "gfcc": {"frame_ms": 25.0, "num_bands": 40, "low_hz": 50.0},
    "pcen": {"frame_ms": 25.0, "num_bands": 23, "learnable": ("pcen",)},
}
"""For each name of a front-end, its defaults where they differ from those of `FrontendConfig`."""


@dataclass(frozen=True)
class FrontendConfig:
    """The options of a front-end, which `build` takes as keyword arguments.

    Some names bring defaults of their own when they are given to `build`, such as frames of 25 ms
    for "htk-mfcc". The manual's page on front-ends describes the estimators.

    Args:
        name: An estimator and an output form, such as "osa-lp-c", or a common name such as "mfcc".
        sample_rate: The sample rate of the waveforms, in hertz.
        order: The number of coefficients of the linear predictor. It is also the default of
            `num_coefficients`, even for an estimator that has no predictor.
        frame_ms: The length of a frame, in milliseconds. Only whole frames are used.
        hop_ms: The time from one frame to the next, in milliseconds.
        preemphasis: The k of the filter 1 - k z^-1. Zero means no pre-emphasis.
        window: "hamming", "hann" or "rectangular". The default is "hamming", or "rectangular" for
            the fixed-point estimator.
        fft_size: The number of points of the FFT. The default is the smallest power of two that
            holds a frame, or two frames for the fixed-point estimator.
        num_coefficients: The number of static coefficients, without the energy.
        num_bands: The number of filters in the filter bank. The default is 20, or more if the order
            or the number of coefficients needs more. Where frequency filtering works on the bands
            themselves, the default is one band for each coefficient.
        low_hz: The lower edge of the filter bank, in hertz.
        high_hz: The upper edge of the filter bank, in hertz. The default is half the sample rate.
        autocorrelation: How the one-sided autocorrelation is estimated: "coherence" or "biased".
        lag_zero_weight: Multiplies R(0) in the one-sided autocorrelation.
        threshold: The fixed-point estimator stops once a step lowers a frame's distortion by no
            more than this.
        max_iterations: The most steps that the fixed-point estimator takes for a frame.
        taps: The filter of frequency filtering: "1-z^-1", "z-z^-1", or taps as in
            `frequency_filter`.
        remove_mean: Whether frequency filtering first subtracts the mean of the log energies.
        lifter: "none", "bandpass", "slope" or "isd", as in `lifter_weights`.
        lifter_length: The L of the band-pass lifter. The default is the number of coefficients.
        energy: What follows the coefficients: "none", "log" for the log energy of the frame before
            its window, or "c0".
        static_energy: Whether the energy itself is a feature. False keeps only its deltas.
        delta_ms: The window of the deltas, in milliseconds. None gives no deltas.
        delta_delta_ms: The window of the second deltas, in milliseconds. It needs `delta_ms`.
        energy_delta_ms: The window of the energy's deltas. The default is `delta_ms`, and 0 leaves
            them out.
        energy_delta_delta_ms: The window of the energy's second deltas. The default is
            `delta_delta_ms`, and 0 leaves them out.
        learnable: The parts that become trainable parameters: any of "preemphasis", "lifter",
            "taps", "filterbank", "encoder" and "pcen" that the front-end has.
        inner_layers: For "embedding" only: whether to add the outputs of three inner layers.
        weights: For "embedding" only: the path of the pretrained weights. The default is the file
            that the extra `commands` installs.
        memory_ms: For "rasta-plp" and "pcen" only: the time constant of `Rasta` or `PCEN`, in
            milliseconds. A shorter memory adapts sooner.

    Raises:
        InputError: If a name is unknown, a number is out of range, or options do not go together,
            such as an order that is too high for the length of a frame.
    """

    name: str = "mfcc"
    sample_rate: int = 8000
    order: int = 12
    frame_ms: float = 30.0
    hop_ms: float = 10.0
    preemphasis: float = 0.0
    window: str | None = None
    fft_size: int | None = None
    num_coefficients: int | None = None
    num_bands: int | None = None
    low_hz: float = 0.0
    high_hz: float | None = None
    autocorrelation: str = "coherence"
    lag_zero_weight: float = 0.5
    threshold: float = 0.01
    max_iterations: int = 10
    taps: str | tuple[float, ...] = "1-z^-1"
    remove_mean: bool = True
    lifter: str = "none"
    lifter_length: int | None = None
    energy: str = "none"
    static_energy: bool = True
    delta_ms: float | None = None
    delta_delta_ms: float | None = None
    energy_delta_ms: float | None = None
    energy_delta_delta_ms: float | None = None
    learnable: tuple[str, ...] = ()
    inner_layers: bool = False
    weights: str | None = None
    memory_ms: float | None = None

    def __post_init__(self) -> None:
        self._check_choices()
        check_range("sample_rate", self.sample_rate, 1000, 768_000)
        check_range("frame_ms", self.frame_ms, 8000 / self.sample_rate, 1000)
        check_range("hop_ms", self.hop_ms, 1, 1000)
        check_range("preemphasis", self.preemphasis, -1, 1)
        check_range("max_iterations", self.max_iterations, 0, 1000)
        check_range("high_hz", self.top_hz, 1, self.sample_rate / 2)
        check_range("low_hz", self.low_hz, 0, self.top_hz - 1)
        for name in ("delta_ms", "delta_delta_ms", "energy_delta_ms", "energy_delta_delta_ms"):
            check_range(name, getattr(self, name) or 0, 0, 2000)
        if self.delta_delta_ms and not self.delta_ms:
            raise InputError("delta_delta_ms needs delta_ms")
        if self.pretrained and self.sample_rate < 8000:
            raise InputError("the front-end embedding needs a sample_rate of 8000 or more")
        self._check_sizes()

    def _check_choices(self) -> None:
        check_choice("front-end", self.name, ALL_NAMES)
        check_choice("window", self.window or "hamming", WINDOWS)
        check_choice("autocorrelation estimator", self.autocorrelation, AUTOCORRELATIONS)
        check_choice("lifter", self.lifter, LIFTERS)
        check_choice("energy", self.energy, ("none", "log", "c0"))
        if isinstance(self.taps, str):
            check_choice("frequency filter", self.taps, TAPS)
        else:
            check_range("the number of taps", len(self.taps), 1, 64)
        absent = {"taps": self.form != "f", "filterbank": not self.has_bands}
        absent |= {"encoder": not self.pretrained, "pcen": self.estimator != "pcen"}
        if self.memory_ms is not None and self.estimator not in ("rasta-plp", "pcen"):
            raise InputError(f"memory_ms is an option of rasta-plp and pcen, not {self.name}")
        if not self.pretrained and (self.inner_layers or self.weights):
            raise InputError(f"inner_layers and weights are options of embedding, not {self.name}")
        for part in self.learnable:
            valid = [name for name in LEARNABLE if not absent.get(name)]
            check_choice(f"learnable part of {self.name}:", part, valid)

    def _check_sizes(self) -> None:
        size = self.frame_size
        check_range("the number of samples in a frame", size, 8, 2**16)
        if self.fft_size is not None and (self.fft_size % 2 or not size <= self.fft_size <= 2**17):
            raise InputError(
                f"fft_size is {self.fft_size} and a frame has {size} samples; "
                f"choose an even size from {size} to {2**17}, such as {fft_size_for(size)}"
            )
        highest = {"osa-lp": size // 2, "osa-lp-fb": size // 2, "smc": size // 2}
        highest |= {"lsmywe": size // 4}
        highest |= dict.fromkeys(("fb-lp", "plp", "rasta-plp"), self.bands - 1)
        limit = min(highest.get(self.estimator, size - 1), 512)
        if not 1 <= self.order <= limit:
            raise InputError(
                f"order is {self.order}; with frames of {size} samples, "
                f"{self.name} takes an order from 1 to {limit}"
            )
        check_range("num_coefficients", self.coefficients, 1, 1024)
        if self.has_bands:
            check_range("num_bands", self.bands, 2, min(512, self.spectrum_size // 2))
        if self.ends_in_bands and self.form == "c":
            check_range("num_coefficients (by default the order)", self.width, 1, self.bands - 1)

    @property
    def canonical(self) -> str:
        return (_ALIASES | _HTK).get(self.name, self.name)

    @property
    def estimator(self) -> str:
        return self.canonical[:-2]

    @property
    def form(self) -> str:
        """The output form: "c" (cepstrum), "f" (frequency filtering) or "e" (log energies)."""
        return self.canonical[-1]

    @property
    def htk(self) -> bool:
        return self.name in _HTK

    @property
    def pretrained(self) -> bool:
        """Whether the front-end is the speech embedding, which has no estimator and no form."""
        return self.name == "embedding"

    @property
    def has_bands(self) -> bool:
        return "fb" in self.estimator or self.estimator in ("plp", *COMPRESSED)

    @property
    def ends_in_bands(self) -> bool:
        return self.estimator.endswith("fb") or self.estimator in ("pncc", "gfcc", "pcen")

    @property
    def frame_size(self) -> int:
        return round(self.frame_ms * self.sample_rate / 1000)

    @property
    def hop_size(self) -> int:
        return round(self.hop_ms * self.sample_rate / 1000)

    @property
    def spectrum_size(self) -> int:
        """The size of the FFT. The fixed-point filter needs room beyond the frame."""
        room = 2 if self.estimator == "fixed-point" else 1
        return self.fft_size or fft_size_for(room * self.frame_size)

    @property
    def top_hz(self) -> float:
        return self.sample_rate / 2 if self.high_hz is None else self.high_hz

    @property
    def coefficients(self) -> int:
        return self.order if self.num_coefficients is None else self.num_coefficients

    @property
    def bands(self) -> int:
        """The number of bands, which by default follows Hernando and Nadeu.

        They use 20 bands, or one band for each output if the bands are frequency-filtered.
        """
        if self.num_bands is not None:
            return self.num_bands
        if self.form == "f" and self.ends_in_bands:
            return self.coefficients
        return max(20, self.order + 1, self.coefficients + 1)

    @property
    def width(self) -> int:
        """The number of static coefficients, without energy."""
        if self.pretrained:
            return OUTPUTS + INNER_OUTPUTS * self.inner_layers
        return self.bands if self.ends_in_bands and self.form != "c" else self.coefficients


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Check the names of the options, and add the defaults of the front-end that they name."""
    for key in options:
        check_choice("front-end option", key, (field.name for field in fields(FrontendConfig)))
    return _DEFAULTS.get(options.get("name", ""), {}) | options
