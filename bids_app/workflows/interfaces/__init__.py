"""One nipype interface for each step. Ports that end in _file or _files carry files."""
