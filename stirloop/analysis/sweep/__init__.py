"""Many simulated runs of one run file, to find out how robust its loops are."""
