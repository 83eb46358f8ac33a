"""Fault drills: the real daemon on a simulated bench, with things going wrong on purpose."""
