"""Proofs in ball arithmetic. docs/proofs.md gives the argument, and names the modules that it relies on."""
