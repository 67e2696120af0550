"""Traces, summaries and HTML reports."""
