# Prices the term sheet that sheet= names, and changes none of its terms.
name: as_written
