"""Catalogue readers, the three kinds of store, and exports."""
