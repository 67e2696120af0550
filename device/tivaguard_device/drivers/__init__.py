"""Pumps and monitors. Each is given its stream and the time, and never blocks."""
