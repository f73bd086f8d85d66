"""The run as a graph, for the smoother."""
