"""A first campaign file, drafted from the files in a folder."""

from .campaign import draft_campaign

__all__ = ["draft_campaign"]
