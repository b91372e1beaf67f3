"""A bandwidth for each term: the pooled and the classic smoother, their searches, and selection."""
