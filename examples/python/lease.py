"""A lock that frees itself if its holder dies, and fences out a holder who wakes up too late.

python examples/python/lease.py, with a server at $JUBE_ADDR or 127.0.0.1:7457
"""

import jube


def publish(db: jube.Client, lock: jube.Lock, report: str) -> None:
    """Writes only while the lock is still held."""
    try:
        db.run(jube.Txn().assert_held(lock).set("example/report", report))
        print(f"published {report}")
    except jube.LeaseLost:
        print(f"fenced out {report}")


with jube.Client() as db:
    alice = db.lock("example", ttl=1)
    alice.acquire(wait=None)
    print(f"alice holds the lock with fence {alice.fence}, and stalls")

    with db.lock("example", ttl=10) as bob:
        print(f"it has run out, and bob holds it with fence {bob.fence}")
        publish(db, bob, "bob's report")
        publish(db, alice, "alice's report")
