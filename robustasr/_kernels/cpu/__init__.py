"""The C kernels. Each has the name and the arguments of the operation that it stands in for.

`NAME_gradient` takes those arguments and the gradient of each result, and gives the gradient of
the first argument.
"""

from robustasr._kernels.cpu.compensation import vts_moments, vts_scores
from robustasr._kernels.cpu.frames import (
    framed_bands,
    framed_bands_gradient,
    framed_lags,
    framed_lags_gradient,
    framed_one_sided,
    normalize_level,
)
from robustasr._kernels.cpu.graph import graph_pass, graph_viterbi
from robustasr._kernels.cpu.mixing import forward_pass, mixing_counts, viterbi_pass
from robustasr._kernels.cpu.prediction import (
    cepstrum,
    cepstrum_gradient,
    fit_noise,
    inverse_power,
    least_squares_predictor,
    levinson_durbin,
    levinson_durbin_gradient,
)
from robustasr._kernels.cpu.recursions import decision_directed, first_order
from robustasr._kernels.cpu.search import beam_search, best_nodes
from robustasr._kernels.cpu.trellis import (
    gaussian_statistics,
    mixture_sums,
    scan,
    warp_,
    warp_pairs,
)

__all__ = [
    "beam_search",
    "best_nodes",
    "cepstrum",
    "cepstrum_gradient",
    "decision_directed",
    "first_order",
    "fit_noise",
    "forward_pass",
    "framed_bands",
    "framed_bands_gradient",
    "framed_lags",
    "framed_lags_gradient",
    "framed_one_sided",
    "gaussian_statistics",
    "graph_pass",
    "graph_viterbi",
    "inverse_power",
    "least_squares_predictor",
    "levinson_durbin",
    "levinson_durbin_gradient",
    "mixing_counts",
    "mixture_sums",
    "normalize_level",
    "scan",
    "viterbi_pass",
    "vts_moments",
    "vts_scores",
    "warp_",
    "warp_pairs",
]
