# Networks that were trained on other panels, for a short record or none.
name: pretrained
checkpoint: summer_crops # a shipped name, or a folder
covers: 0 # learned from dated weather, beside the networks
