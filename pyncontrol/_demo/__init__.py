"""The demos, and the reference solutions that they are judged by. Training never imports this."""
