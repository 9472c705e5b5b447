"""The ways to find an index and its contracts. Each file that defines a method holds one."""
