"""The former home of ``triangulate``."""

from noncoplanar.triangulating.pipeline import triangulate

__all__ = ["triangulate"]
