"""Results folders: where they may go, locking them, and publishing them whole."""
