"""How a term sheet is learned, renewed and priced."""
