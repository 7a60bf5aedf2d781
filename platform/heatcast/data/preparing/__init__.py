"""The prepare stage, which turns a source into a prepared store with its climate."""
