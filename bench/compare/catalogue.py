"""What is compared, and by which rules. The command imports this, so it must not import JAX."""

import math
from pathlib import Path
from typing import Any, NamedTuple

Row = dict[str, Any]

ROOT = Path(__file__).resolve().parents[2]
OUT = ROOT / "bench" / "out"
CACHE = OUT / "compare-cache"

MAX_RHAT, MIN_ESS = 1.05, 400
# A right answer has each mean within this many sds of the reference's, and each sd within this factor.
MEAN_TOLERANCE, SD_FACTOR = 0.3, 1.4
# These three keep the diagnostics quick.
MAX_VALUES, MAX_DRAWS_PER_CHAIN, MAX_DIAGNOSED = 20_000_000, 50_000, 200
# A sampler holds several copies of its largest array, and rows may run side by side.
MAX_ARRAY_BYTES = 500_000_000

LINEAR_SIZES = {f"linear-{k}": k for k in (10, 100, 1000, 10_000)}
POSTERIORDB = ("eight_schools", "michaelis_menten", "gaussian_process")
PROBLEMS = ("hmodel", "aquifer", *LINEAR_SIZES, *POSTERIORDB)
_SIZES = LINEAR_SIZES | {"aquifer": 120}


class Entry(NamedTuple):
    label: str
    role: str
    """One of ours, peer and inexact."""
    module: str
    function: str
    square_array: tuple[str, int] | None = None
    """An array that grows as k², and its size in units of k² values."""
    most_parameters: float = math.inf


SAMPLERS = {
    "infer": Entry("kzs.infer", "ours", "ours", "infer"),
    "numpyro": Entry("NumPyro NUTS", "peer", "numpyro_nuts", "sample"),
    "blackjax-low-rank": Entry("BlackJAX NUTS, low rank", "peer", "blackjax_nuts", "low_rank"),
    "blackjax-diagonal": Entry("BlackJAX NUTS, diagonal", "peer", "blackjax_nuts", "diagonal"),
    "blackjax-dense": Entry("BlackJAX NUTS, dense", "peer", "blackjax_nuts", "dense", ("the dense metric", 1)),
    "blackjax-chees": Entry("BlackJAX ChEES", "peer", "blackjax_chees", "sample"),
    "blackjax-mams": Entry("BlackJAX adjusted microcanonical", "peer", "blackjax_microcanonical", "sample"),
    "nutpie": Entry("nutpie", "peer", "nutpie_nuts", "diagonal"),
    "nutpie-low-rank": Entry("nutpie, low rank", "peer", "nutpie_nuts", "low_rank"),
    "nutpie-flow": Entry("nutpie, flow", "peer", "nutpie_nuts", "flow"),
    "nautilus": Entry("nautilus", "peer", "nested", "sample", most_parameters=50),
    "emcee": Entry("emcee", "peer", "emcee_walkers", "sample", ("the ensemble of 2k walkers", 2)),
    "spotpy": Entry("spotpy DREAM", "peer", "spotpy_dream", "sample"),
    "pydream": Entry("PyDREAM", "peer", "pydream_server", "sample", ("the first archive of 10k states", 10)),
    "es-mda": Entry("ES-MDA", "inexact", "smoother", "sample"),
}


def reason_to_skip(problem: str, sampler: str) -> str | None:
    array, most = SAMPLERS[sampler].square_array, SAMPLERS[sampler].most_parameters
    if _SIZES.get(problem, 0) > most:
        return f"it is meant for some dozens of parameters, and the limit is {most:g}"
    if array is None or problem not in LINEAR_SIZES:
        return None
    name, multiple = array
    size = 8 * multiple * LINEAR_SIZES[problem] ** 2
    if size <= MAX_ARRAY_BYTES:
        return None
    return f"each copy of {name} takes {size / 1e9:g} GB, and the limit is {MAX_ARRAY_BYTES / 1e9:g} GB"
