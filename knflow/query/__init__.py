"""Asking a model: scores, predictions, and mixtures of models."""
