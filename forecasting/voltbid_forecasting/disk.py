"""The engine's cache."""

from voltbid import DiskStore as DiskStore
