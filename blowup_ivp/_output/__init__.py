"""What a solve gives back: its points, events, dense output, result and message.

A run gives its steps to an `OutputCollector` (`collector`) and says why it stopped in an `Ending` (`ending`). The
driver puts the two into a `Solution` (`solution`), from which `assembly` makes the user's `BlowupResult` (`result`).
"""
