"""Messages and progress on the terminal, for the commands and the Python functions alike."""
