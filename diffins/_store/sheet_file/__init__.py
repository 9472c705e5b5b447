"""A term sheet as files that a person can write and edit: YAML, with tables for what differs by zone."""
