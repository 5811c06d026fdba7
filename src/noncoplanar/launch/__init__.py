"""Checking, planning and starting a workflow run."""
