"""What makes the activations sparse: the L1 schedule, and the care of dead neurons."""
