# The one feature is the predicted loss.
name: given
