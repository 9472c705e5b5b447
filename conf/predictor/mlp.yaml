# A linear index plus a small network.
name: mlp
width: 16 # of each hidden layer
depth: 1 # the number of hidden layers
