"""Text to a graph, and a graph to tensors."""
