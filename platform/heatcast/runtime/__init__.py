"""Settings, storage, stages and the outside services."""
