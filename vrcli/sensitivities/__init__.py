"""The derivatives that `wrt` asks for are sampled after the outputs, on paths of their own."""
