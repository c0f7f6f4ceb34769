"""What makes the activations sparse: the L1 schedule, its controller, and the reinitialisation of dead neurons."""
