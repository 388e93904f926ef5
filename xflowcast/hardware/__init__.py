"""Devices, and the processes that share one fit."""
