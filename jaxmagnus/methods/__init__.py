"""One file per integrator."""
