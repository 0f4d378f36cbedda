"""Computer-assisted proofs in ball arithmetic, for `prove_blowup`. docs/proofs.md gives the argument.

A proof has three stages:

1. `tracing` turns the user's function into a `record`, and `float_guard` compares the two on floats.
2. `search` looks for a certificate, with `stepping`, `approach`, `charts` and `regions`. These only guess.
3. `checker` replays the certificate, with `taylor` and `trap`, and `theorem` words what it verified.

`equation`, `balls` and `growth` are the arithmetic that the checker rests on.
"""
