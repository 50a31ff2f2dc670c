"""The distribution of an answer, where parameters are known only roughly."""
