"""Access to a plant, simulated or across a link, and the servers that imitate one."""
