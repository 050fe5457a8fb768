"""The differential equations of a study's states, solved over many lives at once:
section 13.1 of docs/theory.md."""
