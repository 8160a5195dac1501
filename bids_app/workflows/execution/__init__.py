"""How the command runs a graph: its plugins, its progress and its work directory."""
