"""Answers to an operator's questions: `check`, `explain` and `profiles`."""
