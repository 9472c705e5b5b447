name: pretrained
covers: 0
