"""Saved models: their structure in plain values, and their files."""
