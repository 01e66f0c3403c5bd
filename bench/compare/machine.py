"""What a row ran on, and the memory that it took. Nothing here identifies the machine or its user."""

import os
import platform
import resource
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

_PACKAGES = ("kzs-jax", "jax", "jaxlib", "equinox", "numpy", "scipy", "blackjax", "numpyro", "emcee", "spotpy")
_PACKAGES += ("nutpie", "flowjax", "nautilus-sampler")


def describe(jobs: int | None) -> dict[str, Any]:
    versions = {name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)}
    return {
        "versions": {"python": platform.python_version()} | versions,
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "cores": os.cpu_count(),
        "memory_bytes": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "backend": jax.default_backend(),
        "devices": [device.device_kind for device in jax.devices()],
        "precision": "float64" if jax.config.jax_enable_x64 else "float32",
        "rows_at_once": jobs or 1,
        "pinned_to_one_core": jobs is not None,
        "blas_threads": os.environ.get("OPENBLAS_NUM_THREADS", "default"),
    }


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def peak_memory(child_peak: float = 0) -> dict[str, int | None]:
    """`child_peak` is the `ru_maxrss` of another process that works for this one."""
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "peak_host_bytes": unit * int(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss + child_peak),
        "peak_device_bytes": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
    }
