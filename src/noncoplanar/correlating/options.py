"""The former home of the correlator's parameters, kept until their last importer has moved."""

from noncoplanar.correlating.parameters import (
    MIN_PEAK_MARGIN,
    MIN_REDUNDANT_PEAK_MARGIN,
    CorrelatorParameters,
)

__all__ = ["MIN_PEAK_MARGIN", "MIN_REDUNDANT_PEAK_MARGIN", "CorrelatorParameters"]
