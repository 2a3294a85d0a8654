//! Locks and their fences.

use std::thread;
use std::time::Duration;

use jube::admin::{RestoreOptions, restore};
use jube::{Db, ErrorKind, KeyRange, Store, Txn};
use nix::sys::signal::Signal;

use super::queues::copy;
use super::{HOUR, MOMENT, Mishap, NOW, Proxied, Subject, await_waiters, kind, on_both, wait_until};
use crate::support::server::{PATIENCE, Server};
use crate::support::store::TempStore;

/// The fence of one more holder.
fn next_fence(db: &Db) -> u64 {
    db.lock("leader", HOUR).hold(NOW).unwrap().unwrap().fence()
}

#[test]
fn a_lock_keeps_its_fence_and_passes_on_when_it_expires() {
    on_both(|db| {
        let (mut first, mut second) = (db.lock("leader", HOUR), db.lock("leader", HOUR));
        assert_eq!(kind(db.run(Txn::new().assert_held(&first))), Some(ErrorKind::LeaseLost));
        assert_eq!(
            (first.acquire(NOW), second.acquire(NOW), second.acquire(MOMENT)),
            (Ok(true), Ok(false), Ok(false))
        );
        let fence = first.fence().unwrap();
        first.renew().unwrap();
        assert!(first.fence() == Some(fence) && first.remaining() > HOUR / 2 && second.remaining().is_zero());

        db.expire("_jube/lock/leader", MOMENT).unwrap();
        assert!(second.acquire(PATIENCE).unwrap() && second.fence().unwrap() > fence);
        let stale = db.run(Txn::new().assert_held(&first).set("report", "stale").wait(HOUR)).map(drop);
        assert_eq!([stale, first.renew(), first.release()].map(kind), [Some(ErrorKind::LeaseLost); 3]);
        db.run(Txn::new().assert_held(&second).set("report", "fresh")).unwrap();
        assert_eq!((second.release(), second.fence(), first.acquire(NOW)), (Ok(()), None, Ok(true)));

        assert_eq!(kind(db.lock("", HOUR).acquire(NOW)), Some(ErrorKind::BadRequest));
        assert_eq!(kind(db.lock("other", NOW).acquire(NOW)), Some(ErrorKind::BadRequest));
    });
}

#[test]
fn a_holder_that_asks_again_goes_behind_those_who_wait() {
    on_both(|db| {
        let db: &Subject = db;
        let mut holder = db.lock("leader", HOUR);
        holder.acquire(NOW).unwrap();
        thread::scope(|scope| {
            let waiters = [1, 2, 3].map(|count| {
                let waiter = scope.spawn(|| db.lock("leader", HOUR).hold(HOUR).unwrap().unwrap().fence());
                await_waiters(db.runner(), count);
                waiter
            });
            holder.release().unwrap();
            holder.acquire(HOUR).unwrap();
            let fences = waiters.map(|waiter| waiter.join().unwrap());
            assert!(fences.is_sorted() && fences[2] < holder.fence().unwrap(), "{fences:?}, {holder:?}");
        });
    });
}

#[test]
fn fences_rise_through_an_import_a_rollback_and_a_restore() {
    let (old, new) = (TempStore::new(), TempStore::new());
    old.set("_jube/lock/", 1_i64 << 55).unwrap();
    let mut fences = vec![next_fence(&old)];
    copy(&old, &new, 0);
    let mut held = new.lock("other", HOUR);
    held.acquire(NOW).unwrap();
    let mut backup = Vec::new();
    new.snapshot().unwrap().backup(&mut backup, |_, _| ()).unwrap();
    new.create_snapshot("then").unwrap();
    fences.extend([next_fence(&new), next_fence(&new)]);
    new.rollback("then").unwrap();
    fences.push(next_fence(&new));

    let mut options = RestoreOptions::default();
    options.layout.size = 16 << 20;
    restore(&backup[..], new.path().with_extension("restored"), &options, |_, _| ()).unwrap();
    let restored = Store::open(new.path().with_extension("restored")).unwrap();
    fences.push(next_fence(&restored));
    assert!(fences.is_sorted_by(|earlier, later| earlier < later), "{fences:?}");
    for db in [&*new, &restored] {
        assert_eq!(kind(db.run(Txn::new().assert_held(&held))), Some(ErrorKind::LeaseLost));
        assert_eq!(db.lock("other", HOUR).acquire(NOW), Ok(false), "its holder may not know yet");
    }
}

#[test]
fn a_held_lock_is_renewed_and_tells_of_its_loss() {
    on_both(|db| {
        let held = db.lock("leader", Duration::from_secs(2)).hold(NOW).unwrap().unwrap();
        let revision = || db.record("_jube/lock/leader").unwrap().unwrap().revision;
        let first = revision();
        wait_until("a renewal", || revision() > first);
        db.run(Txn::new().assert_held(&held)).unwrap();
        db.del_range(KeyRange::prefix("_jube/lock/")).unwrap();
        assert_eq!(kind(held.sleep(PATIENCE)), Some(ErrorKind::LeaseLost));
        assert_eq!(kind(held.release()), Some(ErrorKind::LeaseLost));
    });
}

#[test]
fn a_server_that_hangs_cannot_hide_a_loss() {
    let server = Server::start("");
    let client = server.client_with(|options| options.timeout = HOUR).unwrap();
    let held = client.lock("leader", Duration::from_secs(1)).hold(NOW).unwrap().unwrap();
    server.signal(Signal::SIGSTOP);
    let loss = held.sleep(PATIENCE);
    drop(held);
    server.signal(Signal::SIGCONT);
    assert_eq!(kind(loss), Some(ErrorKind::LeaseLost));
}

#[test]
fn a_resend_acquires_and_releases_once() {
    let net = Proxied::new(|_| {});
    let mut lock = net.client.lock("leader", HOUR);
    net.proxy.plan(Mishap::CutReply(0));
    assert_eq!(lock.acquire(NOW), Ok(true));
    net.proxy.plan(Mishap::CutReply(0));
    assert_eq!(lock.release(), Ok(()));
    assert!(net.proxy.struck());
}
