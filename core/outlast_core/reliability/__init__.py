"""Failure probabilities of one design, by sampling the model or a surrogate of it."""
