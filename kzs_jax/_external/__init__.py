from .callback import notice_models
from .journal import Journal, recording
from .model import ExternalModel

__all__ = ["ExternalModel", "Journal", "notice_models", "recording"]
