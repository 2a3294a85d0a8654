"""Frames to and from messages. `generated` is made from schemas/wire.fbs by tools/generate.sh."""
