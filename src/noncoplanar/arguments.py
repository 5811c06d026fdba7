"""The options that a campaign's sheet can set."""

from noncoplanar.campaign.options import stage_options

__all__ = ["stage_options"]
