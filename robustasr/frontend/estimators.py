"""Each spectral estimator as a chain of stages."""

import math
from typing import Any

from torch import nn

from robustasr.errors import InputError
from robustasr.frontend.autocorrelation import LaggedProducts, OneSidedAutocorrelation
from robustasr.frontend.compression import PCEN, CubeRoot, PowerNormalization, Rasta
from robustasr.frontend.config import COMPRESSED, TAPS, FrontendConfig
from robustasr.frontend.filterbank import (
    BandEnergies,
    FilterBank,
    Loudness,
    bark_centres,
    bark_filters,
    gammatone_filters,
    mel_centres,
    mel_filters,
)
from robustasr.frontend.fixed_point import FixedPoint
from robustasr.frontend.forms import (
    AllPoleCepstrum,
    BandCepstrum,
    Cosines,
    FrequencyFilter,
    LogEnergies,
)
from robustasr.frontend.framing import Window
from robustasr.frontend.prediction import AllPoleSpectrum, Levinson, ModifiedYuleWalker
from robustasr.frontend.spectrum import PowerSpectrum, SpectrumAutocorrelation, fft_size_for

HTK_LEVEL = 2 * math.log(32768)
"""HTK counts samples in 16-bit steps. Adding this log power converts to that scale."""
_FILTERS = {"rasta-plp": bark_filters, "pncc": gammatone_filters, "gfcc": gammatone_filters}
_CENTRES = {"plp": mel_centres, "rasta-plp": bark_centres}
"""For each estimator with an equal-loudness weighting, the function that gives its bands'
centres."""


def level_exponent(config: FrontendConfig) -> float:
    """The exponent e for which scaling the signal's power by g scales the estimate by g ** e."""
    exponents = {"osa-lp": 2, "osa-lp-fb": 2, "lsmywe": 2, "plp": 1 / 3}
    return exponents.get(config.estimator, 1)


def estimator_stages(config: FrontendConfig) -> tuple[list[nn.Module], list[nn.Module]]:
    """List the stages that shrink a frame to a few numbers, and those that model the numbers.

    Memory limits the speed of the first list, which runs in blocks. The second runs on the whole
    batch.
    """
    order, size, fft_size = config.order, config.frame_size, config.spectrum_size
    name = config.estimator
    taper = config.window or ("rectangular" if name == "fixed-point" else "hamming")
    one_sided = OneSidedAutocorrelation(config.autocorrelation, config.lag_zero_weight)

    lags = size // 2 + 1

    def bank() -> FilterBank:
        edges = config.low_hz, config.top_hz
        make_filters = _FILTERS.get(name, mel_filters)
        filters = make_filters(config.bands, fft_size, config.sample_rate, *edges)
        if config.htk:  # HTK leaves out the bin nearest to each edge, even if it lies inside.
            low, high = (int(edge * fft_size / config.sample_rate + 0.5) for edge in edges)
            filters[: low + 1] = filters[high:] = 0
        if name in COMPRESSED and not filters.any(0).all():
            raise InputError(
                f"some of the {config.bands} bands of {config.name} hold no bin of the spectrum; "
                "give a smaller num_bands or a greater fft_size"
            )
        return FilterBank(filters, "filterbank" in config.learnable)

    analysis: list[nn.Module]
    modelling: list[nn.Module] = [Levinson()]
    if name in ("lp", "lp-fb"):
        analysis = [Window(taper, size), LaggedProducts(order)]
    elif name in ("osa-lp", "osa-lp-fb"):
        analysis = [one_sided, Window(taper, lags), LaggedProducts(order)]
    elif name == "smc":
        magnitude = PowerSpectrum(max(fft_size_for(2 * lags), fft_size), magnitude=True)
        analysis = [one_sided, Window(taper, lags), magnitude, SpectrumAutocorrelation(order)]
    elif name == "lsmywe":
        analysis, modelling = [one_sided, ModifiedYuleWalker(order)], []
    elif name == "fixed-point":
        estimator = FixedPoint(order, config.threshold, config.max_iterations)
        analysis, modelling = [Window(taper, size), PowerSpectrum(fft_size), estimator], []
    else:
        analysis = [BandEnergies(Window(taper, size), PowerSpectrum(fft_size), bank())]
        all_pole = [SpectrumAutocorrelation(order, True), Levinson()]
        modelling = [] if config.ends_in_bands else all_pole
        if centres := _CENTRES.get(name):
            modelling.insert(0, Loudness(centres(config.bands, config.low_hz, config.top_hz)))

    if name.endswith("lp-fb"):
        modelling += [AllPoleSpectrum(fft_size), bank()]
    elif config.form == "f" and not config.ends_in_bands:
        modelling.append(AllPoleSpectrum(order + 1, points=config.coefficients))
    return analysis, modelling


def compression_stage(config: FrontendConfig) -> nn.Module | None:
    """The stage that works on whole recordings of band energies, if the estimator has one."""
    timing: dict[str, Any] = {"hop_ms": config.hop_ms}
    if config.memory_ms is not None:
        timing["memory_ms"] = config.memory_ms
    if config.estimator == "pcen":
        return PCEN(config.bands, **timing, learnable="pcen" in config.learnable)
    if config.estimator == "gfcc":
        return CubeRoot()
    stage = {"rasta-plp": Rasta, "pncc": PowerNormalization}.get(config.estimator)
    return stage(**timing) if stage else None


def output_form(config: FrontendConfig) -> nn.Module:
    """The stage that turns the estimate into coefficients."""
    floor = 0.0 if config.htk else None
    if config.form == "e":
        return LogEnergies(floor)
    if config.form == "f":
        taps = TAPS[config.taps] if isinstance(config.taps, str) else config.taps
        return FrequencyFilter(taps, config.remove_mean, "taps" in config.learnable)
    if config.ends_in_bands and config.estimator in COMPRESSED:
        return Cosines(config.bands, config.coefficients)
    if config.ends_in_bands:
        return BandCepstrum(config.bands, config.coefficients, floor)
    return AllPoleCepstrum(config.coefficients)
