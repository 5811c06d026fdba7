"""The former home of the locks."""

from noncoplanar.launch.job import lock_job, lock_run

__all__ = ["lock_job", "lock_run"]
