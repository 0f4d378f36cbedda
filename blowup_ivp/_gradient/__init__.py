"""Compute the gradient of x* by the *inputs*, which are the initial state and then the parameters.

`gradient` is the entry. It takes an estimate from `neighbours` or `adjoint`, and has `review` check it.
"""
