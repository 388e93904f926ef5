"""The experiments of the papers whose methods the package implements."""
