# The three best features under one limited ramp: a plain design for the others to beat.
name: baseline
