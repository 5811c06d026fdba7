"""The former home of the wavefront, which is now in ``instrument``."""

from noncoplanar.model.instrument import TOUCHING, Wavefront, curvature_prior, lag_behind_plane_wave

__all__ = ["TOUCHING", "Wavefront", "curvature_prior", "lag_behind_plane_wave"]
