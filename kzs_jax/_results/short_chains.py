"""What nested R-hat cannot see in many short chains."""

import numpy as np

from .. import diagnostics
from .record import Record

# Of the usual R-hat. Above it, one chain has seen too little of the posterior to show that it can cross it.
_LARGEST_RHAT = 1.2


def confinement(record: Record) -> float:
    """Above 1, the chains may still be spreading from starts that were all alike. It falls as they grow longer."""
    if record.superchains is None:
        return 0.0
    rhat = diagnostics.rhat(record.columns(record.unwrapped))
    return float(np.max(rhat**2 - 1, where=np.isfinite(rhat), initial=0) / (_LARGEST_RHAT**2 - 1))


def objections(record: Record) -> list[str]:
    return ["no single chain is yet long enough to cross the posterior"] * (confinement(record) > 1)


def remarks(record: Record) -> list[str]:
    if record.superchains is None:
        return []
    return [
        f"R-hat and ESS are the nested ones: the {record.plan.chains:,} short chains began in {record.superchains} "
        "groups, and the groups are compared. In ArviZ use rhat_nested, since the usual R-hat is higher."
    ]
