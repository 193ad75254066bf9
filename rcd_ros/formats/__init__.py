"""Graph files, bags and messages."""
