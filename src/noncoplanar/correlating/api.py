"""The former home of ``correlate``, kept until its last importer has moved."""

from noncoplanar.correlating.pipeline import correlate

__all__ = ["correlate"]
