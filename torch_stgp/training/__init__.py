"""Learning hyperparameters: the loss, starting values, optimisers and `fit`."""
