from .ensemble import to_pest
from .problem import from_pest

__all__ = ["from_pest", "to_pest"]
