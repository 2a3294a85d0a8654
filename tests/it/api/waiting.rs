//! Transactions that wait until their assertions hold.

use std::thread;
use std::time::{Duration, Instant};

use jube::{Db, ErrorKind, KeyRange, Revision, SetOptions, Txn, Value};

use super::{HOUR, MOMENT, Mishap, Proxied, Subject, await_waiters, kind, on_both, wait_until};
use crate::support::server::{PATIENCE, Server};
use crate::support::store::TempStore;

/// Waits for `amount` of the stock, and gives how many orders were served before, plus one.
fn order(db: &Db, amount: i64) -> jube::Result<i64> {
    let mut txn = Txn::new();
    txn.assert_int("stock", amount..).add("stock", -amount).add("served", 1).wait(HOUR);
    Ok(db.run(&txn)?.sum(2))
}

#[test]
fn a_wait_ends_in_the_failure_that_it_held_back() {
    on_both(|db| {
        let began = Instant::now();
        let error = db.run(Txn::new().set("a", 1).assert_exists("b").wait(MOMENT)).unwrap_err();
        assert!(began.elapsed() >= MOMENT);
        assert_eq!((error.kind(), error.op(), db.get("a")), (ErrorKind::AssertFailed, Some(1), Ok(None)));
        assert_eq!(kind(db.run(Txn::new().set("a", "x").add("a", 1).wait(HOUR))), Some(ErrorKind::WrongType));
        assert_eq!(
            kind(db.snapshot().unwrap().run(Txn::new().get("a").wait(HOUR))),
            Some(ErrorKind::BadRequest)
        );
    });
}

#[test]
fn waiters_are_served_in_order_and_one_who_asks_too_much_holds_up_nobody() {
    on_both(|db| {
        let db: &Subject = db;
        thread::scope(|scope| {
            let orders: Vec<_> = (1..)
                .zip([5, 1, 2, 1, 1])
                .map(|(count, amount)| {
                    let waiter = scope.spawn(move || order(db, amount).unwrap());
                    await_waiters(db.runner(), count);
                    waiter
                })
                .collect();
            db.add("stock", 4).unwrap();
            await_waiters(db.runner(), 2);
            db.add("stock", 6).unwrap();
            let served: Vec<_> = orders.into_iter().map(|waiter| waiter.join().unwrap()).collect();
            assert_eq!(served, [4, 1, 2, 3, 5]);
        });
    });
}

#[test]
fn a_wait_is_woken_by_a_deadline_a_deleted_range_and_a_rollback() {
    on_both(|db| {
        let db: &Subject = db;
        let empty = Txn::new().assert_range(KeyRange::prefix("p/"), 0, Revision(0)).wait(HOUR).clone();
        let absent = Txn::new().assert_absent("p/key").wait(HOUR).clone();
        db.create_snapshot("empty").unwrap();
        let changes: [&dyn Fn(); 3] = [
            &|| assert!(db.expire("p/key", MOMENT).unwrap()),
            &|| assert_eq!(db.del_range(..), Ok(1)),
            &|| _ = db.rollback("empty").unwrap(),
        ];
        for change in changes {
            db.set_with("p/key", 1, SetOptions::new().ttl(2 * HOUR)).unwrap();
            thread::scope(|scope| {
                for txn in [&empty, &absent, &absent] {
                    scope.spawn(|| db.run(txn).unwrap());
                }
                await_waiters(db.runner(), 3);
                change();
                await_waiters(db.runner(), 0);
            });
        }
    });
}

#[test]
fn closing_a_store_releases_its_waiters() {
    let mut store = TempStore::new();
    let waiters = [(); 3].map(|()| {
        let db = Db::clone(&store);
        thread::spawn(move || kind(order(&db, 1)))
    });
    await_waiters(&store, 3);
    store.reopen();
    assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [Some(ErrorKind::Busy); 3]);
}

#[test]
fn a_wait_outlasts_a_stop_a_kill_the_time_out_and_the_retry_window() {
    let mut server = Server::start("retry_window = '8s'");
    let client = server.client_with(|options| options.timeout = PATIENCE).unwrap();
    let waiter = thread::spawn(move || order(&client, 1));
    for end in [Server::stop, Server::kill] {
        await_waiters(&server.client(), 1);
        end(&mut server);
        server.restart();
    }
    server.client().add("stock", 2).unwrap();
    assert_eq!(waiter.join().unwrap(), Ok(1));

    let server = Server::start("retry_window = '200ms'");
    let client = server.client_with(|options| options.timeout = Duration::from_secs(1)).unwrap();
    let waiter = thread::spawn(move || order(&client, 1));
    wait_until("many slices", || server.client().info().unwrap().aborts > 25);
    server.client().add("stock", 2).unwrap();
    assert_eq!(waiter.join().unwrap(), Ok(1));
}

#[test]
fn a_late_copy_of_a_wait_commits_neither_beside_a_later_slice_nor_after_the_last() {
    let net = Proxied::configured("retry_window = '4s'", |_| {});
    net.proxy.plan(Mishap::WithholdRequest);
    thread::scope(|scope| {
        let waiter = scope.spawn(|| order(&net.client, 1));
        wait_until("the second slice", || net.direct.info().unwrap().aborts > 0);
        net.direct.add("stock", 5).unwrap();
        assert_eq!(waiter.join().unwrap(), Ok(1));
    });
    net.proxy.deliver_withheld();
    assert_eq!(net.direct.get("stock"), Ok(Some(Value::Int(4))));

    net.proxy.plan(Mishap::WithholdRequest);
    let failed = net.client.run(Txn::new().assert_exists("open").add("stock", -1).wait(MOMENT));
    assert_eq!(kind(failed), Some(ErrorKind::AssertFailed));
    net.direct.set("open", 1).unwrap();
    net.proxy.deliver_withheld();
    assert_eq!(net.direct.get("stock"), Ok(Some(Value::Int(4))));
}

#[test]
fn the_memory_of_waits_is_bounded_and_a_pipeline_takes_none() {
    let server = Server::start("memory_limit = '48MiB'");
    let client = server.client();
    let wait = |size| client.run(Txn::new().assert_exists("go").set("value", vec![0; size]).wait(HOUR));
    assert_eq!(kind(wait(1100 << 10)), Some(ErrorKind::TooLarge));
    thread::scope(|scope| {
        scope.spawn(|| wait(900 << 10).unwrap());
        await_waiters(&client, 1);
        assert_eq!(kind(wait(900 << 10)), Some(ErrorKind::Busy));
        scope.spawn(|| wait(10).unwrap());
        await_waiters(&client, 2);
        client.set("go", vec![0; 900 << 10]).unwrap();
    });
    assert_eq!(kind(client.pipeline(&[Txn::new().wait(HOUR).clone()])), Some(ErrorKind::BadRequest));
}
