"""Solve many problems that differ only in their starts and parameters, for `solve_blowup_batch`.

The problems form a `Family`, and each is one of its members. Arrays have the members along their last axis. `chunk`
shares a family among workers. In each chunk the `vectorized` solver advances all members in one array, and the
`fallback` solver takes the members that are left, one at a time. Both write into `answers`.
"""
