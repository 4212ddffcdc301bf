"""Workers, storage and publishing. Nothing here is actuarial."""
