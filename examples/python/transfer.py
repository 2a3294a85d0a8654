"""Moves money between accounts, which is never lost, made up or overdrawn.

python examples/python/transfer.py, with a server at $JUBE_ADDR or 127.0.0.1:7457
"""

import jube

ALICE, BOB = "example/account/alice", "example/account/bob"


def transfer(db: jube.Client, source: str, target: str, amount: int) -> bool:
    """The check and both changes are one step. Returns whether the funds were there."""
    try:
        db.run(jube.Txn().assert_int(source, min=amount).add(source, -amount).add(target, amount))
    except jube.AssertFailed:
        return False
    return True


with jube.Client() as db:
    db.mset({ALICE: 100, BOB: 0})
    for amount in [70, 70, 30]:
        verdict = "sent" if transfer(db, ALICE, BOB, amount) else "refused"
        alice, bob = db.mget(ALICE, BOB)
        print(f"{verdict} {amount}: alice has {alice!r}, bob has {bob!r}")
