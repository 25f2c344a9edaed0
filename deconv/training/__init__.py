"""Making the models that ship: simulated shots, losses and checkpoints."""
