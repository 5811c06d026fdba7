"""The former home of two classes, kept until their last importer has moved."""

from noncoplanar.correlating.delays import BeamSteering
from noncoplanar.correlating.quality import QualityEstimator

__all__ = ["BeamSteering", "QualityEstimator"]
