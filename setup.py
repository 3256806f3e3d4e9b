"""Lets tools that look for setup.py build the package; pyproject.toml holds the settings."""

from setuptools import setup

setup()
