"""Jobs in a batch system.

`queue` submits and cancels them, `ledger` knows which are ours, and `cleanup` cancels them if the run cannot.
`interface` says what differs between the systems, each of which has a file of its own.
"""
