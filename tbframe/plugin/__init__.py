"""Hooks, the discovery of plugins, and what plugins say about their models."""
