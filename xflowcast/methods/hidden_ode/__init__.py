"""A neural ODE on a partly observed state."""
