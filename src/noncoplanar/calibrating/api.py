"""The former home of ``calibrate``, kept until its last importer has moved."""

from noncoplanar.calibrating.pipeline import calibrate

__all__ = ["calibrate"]
