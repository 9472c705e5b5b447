"""The papers' tables, ours beside theirs. Each paper's module has `OPTIONS` and `reproduce`."""
