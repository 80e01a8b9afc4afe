"""The phenotype-structured kinetic equation, on discrete velocities."""
