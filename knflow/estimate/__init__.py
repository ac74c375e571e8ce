"""Counting, smoothing, pruning and ranking: arrays in, arrays out."""
