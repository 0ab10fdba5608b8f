"""Analyses: functions of a model that return immutable results. Nothing here reads files or prints."""
