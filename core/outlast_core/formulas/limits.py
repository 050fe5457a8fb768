"""How large one formula may be."""

MAX_LENGTH = 200_000  # characters
MAX_BRACKET_DEPTH = 500
MAX_LOGIC_DEPTH = 32  # levels of and, or and at_least within each other
MAX_SIZE = 1_000_000  # numbers, names and operations, with every definition written out
