"""What the models are made of. None of it is public."""
