"""SIP (RFC 3261) with no I/O and no clock: messages, transactions, dialogs, registration and digests."""
