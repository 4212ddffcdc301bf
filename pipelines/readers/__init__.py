"""Internal. Readers that turn files, as people save them, into typed data."""
