"""Keeping compiled loops on disk: what names them, where they go, and how they are stored."""
