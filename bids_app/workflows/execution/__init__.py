"""How the command runs its graphs: the order of the steps, the workers and the work directory."""
