"""Many runs: designs, sweeps to disk and to a cluster, and global sensitivity."""
