"""Discounted expected life-cycle cost."""
