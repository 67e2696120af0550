"""Viability kernels."""
