"""Users' data and variables as checked tensors, which follow later changes of the originals."""
