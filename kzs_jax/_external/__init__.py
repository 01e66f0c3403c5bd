from .callback import notice_models
from .gpu import leave_gpu_unreserved_in_workers
from .journal import Journal, recording
from .model import ExternalModel

__all__ = ["ExternalModel", "Journal", "notice_models", "recording"]

leave_gpu_unreserved_in_workers()
