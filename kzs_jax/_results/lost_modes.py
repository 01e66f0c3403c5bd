"""What a record says of the check for lost modes: whether it is due, what it found, and how hard it looked."""

from typing import Any

import numpy as np
from scipy.special import expit, logsumexp

from .._search.check.lost_modes import ModeCheck
from .plan import Automatic
from .record import Record

# The finding that asks for the check. Runs saved before there was one lack it, and keep their verdict.
ASKED = "thoroughness"
_PREFIX = "mode_check."
# A finding of the check that `infer_many` makes, which descends where `infer`'s scans.
DESCENTS = _PREFIX + "descents"
_HARDER = 10
Findings = dict[str, Any]


def made(findings: Findings) -> ModeCheck | None:
    if _PREFIX + "runs" not in findings:
        return None
    return ModeCheck._make(np.asarray(findings[_PREFIX + name]) for name in ModeCheck._fields)


def with_check(findings: Findings, check: ModeCheck | None) -> Findings:
    others = {name: value for name, value in findings.items() if not name.startswith(_PREFIX)}
    return others | ({} if check is None else {_PREFIX + name: value for name, value in check._asdict().items()})


def has_found(findings: Findings) -> bool:
    return (check := made(findings)) is not None and len(check.peaks) > 0


def is_due(findings: Findings) -> bool:
    check = made(findings)
    looked = 0 if check is None else float(check.thoroughness)
    return looked < float(findings.get(ASKED, 0)) and not has_found(findings)


def objections(record: Record) -> list[str]:
    if (check := made(record.findings)) is None or not len(check.peaks):
        return []
    modes = "a mode" if len(check.peaks) == 1 else f"{len(check.peaks)} modes"
    share = float(expit(logsumexp(check.log_shares)))
    mass = "nearly all" if share > 0.99 else f"roughly {100 * share:.2g}%"
    return [f"the draws lack {modes} that the check found, with {mass} of the mass"]


def effort(record: Record) -> list[str]:
    """For a run that has converged."""
    if (check := made(record.findings)) is None:
        unchecked = "These draws have not been checked for lost modes. kzs.resume(problem, result) checks them."
        return [unchecked] * isinstance(record.plan.sampler, Automatic)
    if DESCENTS in record.findings:
        how = f"{int(check.prior_draws):,} prior draws and {_counted(record.findings[DESCENTS], 'descent')} from them"
    elif check.lines:
        how = f"{int(check.prior_draws):,} prior draws and {_counted(check.lines, 'scan')} across the prior"
        how += f", but none along {_counted(check.unscanned, 'more direction')} in which the model bends" * bool(
            check.unscanned
        )
    else:
        how = f"the model was linear at all {int(check.prior_draws):,} prior draws"
    harder = _HARDER * float(check.thoroughness)
    unmade = ["The harder check that was asked for is still to be made. Resume the run, with a higher cap if need be."]
    return unmade * is_due(record.findings) + [
        f"No lost mode in a check of {int(check.runs):,} runs: {how}. A mode whose basin fills under "
        f"{_basin(check)} of the prior may still hide. If you suspect one, look harder with "
        f"kzs.resume(problem, result, thoroughness={harder:g}), or the command kzs resume --thoroughness {harder:g}."
    ]


def _basin(check: ModeCheck) -> str:
    """The share of the prior that this many draws miss one time in twenty."""
    share = -np.expm1(np.log(0.05) / max(int(check.prior_draws), 1))
    return np.format_float_positional(100 * share, precision=1, fractional=False, trim="-") + "%"


def _counted(count: Any, noun: str) -> str:
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"
