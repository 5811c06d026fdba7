"""The former home of ``locate``."""

from noncoplanar.locating.pipeline import locate

__all__ = ["locate"]
