"""Measurements of qnjax against its peers."""
