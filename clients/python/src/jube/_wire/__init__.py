"""Frames to and from messages, with `struct` alone: the FlatBuffers runtime is far too slow in Python.
An optional C extension, `native`, reads the commonest replies sooner.

`generated` describes schemas/wire.fbs. The tests hold all of this against the official runtime.
"""
