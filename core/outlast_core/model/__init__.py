"""From standard normal numbers to inputs over time, and from inputs to safety margins."""
