"""The engine's cache."""

from voltbid import Memo as Memo
