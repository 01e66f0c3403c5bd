"""The library's advice in the command's words: flags, and not Python."""

import re

_RESUME = r"kzs\.resume\((?:problem, result|make_problem, results)"
# Whole phrases only, since the same text may hold a user's names or a model's output.
_FLAGS = {
    _RESUME + r"[^()]*\), or the command (kzs resume)": r"\1 {run}",
    _RESUME + r", until=kzs\.Until\([^()]*\)\)": "kzs resume {run} --max-evaluations N",
    _RESUME + r"\)|kzs\.resume\b(?!\(| in Python)": "kzs resume {run}",
    r"(kzs resume \S+ --draws)\.": r"\1 N.",
    r"\bresult\.summary\(\)": "kzs summary {run}",
    r"\b([Uu])se kzs\.infer\b": r"\1se kzs run without --sampler or a length",
    r"\bExactKalman\(\)": "--sampler exact-kalman",
    r"\bKalmanHMC\(\)": "--sampler kalman-hmc",
    r"\b(longer|lower) warmup\b": r"\1 --warmup",
    r"\bmax_evaluations=([\d,]*\d)": r"--max-evaluations \1",
    r"(?:Until's )?\bmax_evaluations must": "--max-evaluations must",
    r"\bthin=(\d+)": r"--thin \1",
    r'Call jax\.config\.update\("jax_enable_x64", True\) before building the problem': "Run it with --float64",
}
# A control file's user has no Python to change.
_FOR_A_CONTROL_FILE = {
    r"\brobust=True\b": "--robust",
    r"\bprior='covariance'": "--prior covariance",
    r"\bwith timeout=\.": "with --timeout.",
    r"\bworkers= or scheduler=": "--workers or --scheduler",
    r"use heavy-tailed noise: StudentTNoise[^.]*": "add --robust",
    r"use correlated noise such as AR1Noise": "give the errors' covariance with ++obscov",
    r" ?(A model that JAX can differentiate opens faster moves|If JAX can differentiate it, [^.]*)\.\n?": "",
    r" or --sampler kalman-hmc, which mix\b": ", which mixes",
}


def in_flags(text: str, run: object = "RUN", is_control_file: bool = False) -> str:
    """`run` is the run's folder."""
    for pattern, words in (_FLAGS | (_FOR_A_CONTROL_FILE if is_control_file else {})).items():
        text = re.sub(pattern, words.replace("{run}", "\0"), text)
    return text.replace("\0", str(run))
