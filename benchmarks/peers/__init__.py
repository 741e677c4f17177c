"""tbframe beside its peers, at equal accuracy: `python -m benchmarks.peers [GROUP ...]`."""
