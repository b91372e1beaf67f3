"""The local models that the engine runs."""
