"""Running the loops of a run file: against a simulation, a plant or a recording."""
