"""Releases and their charges, stored together so that noise is drawn once."""
