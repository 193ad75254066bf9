"""The one store of nodes and edges, and how a change is applied to it."""
