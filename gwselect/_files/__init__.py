"""Tables in and out, and the archive that holds a saved fit."""
