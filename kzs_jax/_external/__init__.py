from .callback import notice_models
from .gpu import spare_gpu_in_workers
from .journal import Journal, recording
from .model import ExternalModel

__all__ = ["ExternalModel", "Journal", "notice_models", "recording"]

spare_gpu_in_workers()
