"""The whole client, written once, as coroutines that do no I/O of their own.

They reach the outside only through a `Runtime`. With asyncio's they suspend; with the blocking one they never
do, so that a single step runs them to their end.

A reply is never taken for another request's, and a write is never made twice: it is resent only under its
retry token, while the server still remembers that.
"""
