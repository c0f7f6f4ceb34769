"""What makes an MLP sparse: its activation, the penalty, the controller, and the reinitialisation of dead neurons."""
