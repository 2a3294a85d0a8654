//! Queues of jobs.

use std::thread;
use std::time::Duration;

use jube::{DEFAULT_PREFIX, Db, ErrorKind, Job, KeyRange, Queue, SetOptions, Txn, Value};

use super::{HOUR, MOMENT, Mishap, NOW, Proxied, await_waiters, for_each, kind, on_both, wait_until};
use crate::support::server::{PATIENCE, Server};
use crate::support::store::TempStore;

fn take(queue: &Queue) -> Option<Job> {
    queue.take(HOUR, NOW).unwrap()
}

fn drain(queue: &Queue) -> Vec<Value> {
    std::iter::from_fn(|| take(queue)).map(|job| job.done().map(|()| job.value().clone()).unwrap()).collect()
}

/// Ready, delayed, taken and dead.
fn counts(queue: &Queue) -> [u64; 4] {
    let counts = queue.counts().unwrap();
    [counts.ready, counts.delayed, counts.taken, counts.dead]
}

/// Does what an export and an import do, into a store whose clock is behind by `behind_ms`.
pub fn copy(from: &Db, to: &Db, behind_ms: u64) {
    for row in from.scan(..) {
        let (key, record) = row.unwrap();
        let expiry = record.expires_at_ms.map(|time| SetOptions::new().expires_at_ms(time + behind_ms));
        to.set_with(key, &record.value, expiry.unwrap_or_default()).unwrap();
    }
}

#[test]
fn jobs_come_in_order_of_readiness_and_outlast_a_restart() {
    on_both(|db| {
        let mail = db.queue("mail");
        mail.put_after("tomorrow", 24 * HOUR).unwrap();
        let ids = [mail.put("text").unwrap(), mail.put(b"\xff/").unwrap()];
        let reply = db.run(Txn::new().add("orders", 1).enqueue("mail", 3).enqueue(&mail, "")).unwrap();
        assert!(ids[0] < ids[1] && ids[1] < reply.job_id(1) && reply.job_id(1) < reply.job_id(2));
        assert!(db.run(Txn::new().enqueue("mail", "never").assert_absent("orders")).is_err());
        mail.put_after("soon", MOMENT).unwrap();
        db.restart();

        let mail = db.queue("mail");
        let first = take(&mail).unwrap();
        assert_eq!((first.id(), first.attempts()), (ids[0], 1));
        wait_until("the delay's end", || counts(&mail) == [4, 1, 1, 0]);
        first.release(NOW).unwrap();
        let jobs = mail.take_many(9, HOUR, NOW).unwrap();
        let values: Vec<_> = jobs.iter().map(|job| job.value().clone()).collect();
        assert_eq!(values[..3], [Value::Bytes(b"\xff/".into()), 3.into(), "".into()]);
        assert!(
            values.len() == 5 && values[3..].contains(&"soon".into()) && values[3..].contains(&"text".into())
        );
        db.run(&for_each(&jobs, Txn::done)).unwrap();
        assert_eq!((counts(&mail), db.scan(mail.keys()).count()), ([0, 1, 0, 0], 4));
    });
}

#[test]
fn a_job_whose_lease_ends_passes_on_and_counts_once() {
    on_both(|db| {
        let mail = db.queue("mail");
        mail.put("receipt").unwrap();
        let stalled = mail.take(MOMENT, NOW).unwrap().unwrap();
        let second = mail.take(MOMENT, PATIENCE).unwrap().unwrap();
        assert_eq!((second.id(), second.attempts()), (stalled.id(), 2));
        let send = Txn::new().assert_absent("sent").add("sent", 1).clone();
        wait_until("the lease's end", || counts(&mail) == [1, 0, 0, 0]);
        second.extend(HOUR).unwrap();
        assert!(take(&mail).is_none() && db.run(Txn::new().assert_held(&second)).is_ok());

        let error = second.done_with(Txn::new().get("a").assert_exists("a")).unwrap_err();
        assert_eq!((error.kind(), error.op()), (ErrorKind::AssertFailed, Some(1)));
        let refusals = [stalled.extend(HOUR), stalled.release(NOW), stalled.done_with(&send).map(drop)];
        assert_eq!(refusals.map(kind), [Some(ErrorKind::LeaseLost); 3]);
        assert_eq!(second.done_with(&send).unwrap().sum(1), 1);
        assert_eq!(kind(second.done_with(&send)), Some(ErrorKind::LeaseLost));
        assert_eq!(kind(db.transact(|txn| txn.done(&second))), Some(ErrorKind::LeaseLost));
    });
}

#[test]
fn a_job_dies_after_its_last_attempt_and_can_be_retried() {
    on_both(|db| {
        let (plain, limited) = (db.queue("mail"), db.queue("mail").max_attempts(2));
        let ids = [limited.put("released").unwrap(), plain.put("abandoned").unwrap()];
        plain.take_many(2, HOUR, NOW).unwrap().iter().for_each(|job| job.release(NOW).unwrap());
        take(&plain).unwrap().release(HOUR).unwrap();
        assert_eq!(limited.take(MOMENT, NOW).unwrap().unwrap().attempts(), 2);
        wait_until("its death", || counts(&plain) == [0, 0, 0, 2]);
        let dead: Vec<_> = plain.dead().map(|job| job.map(|job| (job.id, job.attempts)).unwrap()).collect();
        assert_eq!((dead, take(&plain).is_none()), (vec![(ids[0], 2), (ids[1], 2)], true));

        assert_eq!([ids[1], ids[1], u64::MAX].map(|id| plain.retry(id).unwrap()), [true, false, false]);
        assert_eq!(take(&plain).map(|job| (job.id(), job.attempts())), Some((ids[1], 1)));
        assert_eq!(
            (plain.retry_all(), plain.discard(ids[1]), plain.discard(ids[1])),
            (Ok(1), Ok(true), Ok(false))
        );
        assert_eq!(drain(&plain), ["released".into()]);
    });
}

#[test]
fn waiting_workers_get_a_job_each_in_order_of_arrival() {
    on_both(|db| {
        let mail = &db.queue("mail");
        thread::scope(|scope| {
            let workers = [1, 2, 3, 4].map(|count| {
                let worker = scope.spawn(move || mail.take(count * HOUR, HOUR).unwrap().unwrap());
                await_waiters(db.runner(), count.into());
                worker
            });
            mail.put_many([1, 2]).unwrap();
            mail.put_after(3, MOMENT).unwrap();
            await_waiters(db.runner(), 1);
            mail.put(4).unwrap();
            assert_eq!(workers.map(|worker| worker.join().unwrap().value().as_int().unwrap()), [1, 2, 3, 4]);
        });
    });
}

#[test]
fn many_and_large_jobs_come_in_pages() {
    on_both(|db| {
        let mail = db.queue("mail").max_attempts(1);
        (0..5000).step_by(1000).for_each(|first| drop(mail.put_many(first..first + 1000).unwrap()));
        while !mail.take_many(usize::MAX, Duration::from_millis(1), NOW).unwrap().is_empty() {}
        wait_until("their death", || counts(&mail) == [0, 0, 0, 5000]);
        assert!(mail.dead().map(|job| job.unwrap().value).eq((0..5000).map(Value::Int)));
        assert_eq!((mail.retry_all(), counts(&mail)), (Ok(5000), [5000, 0, 0, 0]));

        let films = db.queue("films");
        films.put_many([400 << 10, 200 << 10, 70 << 10, 70 << 10].map(|size| vec![7; size])).unwrap();
        assert_eq!([(); 4].map(|()| films.take_many(9, HOUR, NOW).unwrap().len()), [1, 1, 2, 0]);
    });
}

#[test]
fn a_full_store_can_be_drained() {
    on_both(|db| {
        let mail = db.queue("a name that is long enough to matter ".repeat(8)).max_attempts(3);
        let mut left = 0;
        for (batch, size) in [(100, 5000), (40, 100), (1, 100)] {
            let refusal = loop {
                match mail.put_many(vec![vec![7_u8; size]; batch]) {
                    Ok(ids) => left += ids.len(),
                    Err(error) => break error,
                }
            };
            assert_eq!(refusal.kind(), ErrorKind::Full);
        }
        for limit in [1, 40].into_iter().cycle() {
            let jobs = mail.take_many(limit, HOUR, NOW).unwrap();
            let Some((first, rest)) = jobs.split_first() else { break };
            first.extend(2 * HOUR).unwrap();
            let settled = if first.attempts() < 3 && left % 2 == 0 {
                first.release(NOW).map(|()| 0)
            } else {
                first.done().map(|()| 1)
            };
            db.run(&for_each(rest, Txn::done)).unwrap();
            left -= rest.len() + settled.unwrap();
        }
        assert_eq!((left, db.scan(..).count()), (0, 1));
    });
}

#[test]
fn names_stay_data_and_mistakes_are_named() {
    on_both(|db| {
        let mut names = ["a", "a/", "a%2F", "a/when", "a/job/000000000000000001", "a0", "%", "\0\n", "é"];
        names.iter().for_each(|name| _ = db.queue(name).put(*name).unwrap());
        db.set("_jube/queue/stray", 1).unwrap();
        let mut listed: Vec<_> =
            db.queues(DEFAULT_PREFIX).unwrap().iter().map(|it| it.name().to_owned()).collect();
        listed.sort();
        names.sort();
        assert_eq!(listed, names);
        names.iter().for_each(|&name| assert_eq!(drain(&db.queue(name)), [name.into()]));

        assert_eq!(kind(db.queue("").put(1)), Some(ErrorKind::BadRequest));
        assert_eq!(kind(db.queue("n".repeat(950)).put(1)), Some(ErrorKind::InvalidKey));
        assert_eq!(kind(db.queue("a").put_after(1, Duration::MAX)), Some(ErrorKind::Overflow));
        assert_eq!(kind(db.queue("a").take(NOW, NOW)), Some(ErrorKind::BadRequest));
        assert_eq!(kind(db.queue("a").take_many(0, HOUR, NOW)), Some(ErrorKind::BadRequest));
        db.set("_jube/queue/a/when/000000000000001", 1).unwrap();
        let error = db.queue("a").take(HOUR, HOUR).unwrap_err();
        assert!(error.to_string().contains("when/000000000000001"), "{error}");
    });
}

#[test]
fn a_queue_survives_the_deletion_of_any_of_its_parts() {
    let db = TempStore::new();
    for part in ["clock", "job/", "state/", ""] {
        let mail = db.queue(format!("without {}", part.trim_matches('/')));
        mail.put_many(0..1500).unwrap();
        db.del_range(KeyRange::prefix(format!("_jube/queue/{}/{part}", mail.name()))).unwrap();
        mail.put("new").unwrap();
        let jobs = [(); 2].map(|()| mail.take_many(1000, HOUR, NOW).unwrap()).concat();
        assert_eq!(jobs.len(), if part == "clock" { 1501 } else { 1 }, "{part}");
        assert_eq!(jobs.last().unwrap().value(), &"new".into());
    }
}

#[test]
fn order_delays_and_ids_survive_a_move_to_a_store_with_another_clock() {
    let (old, new) = (TempStore::new(), TempStore::new());
    old.queue("mail").put_after("later", HOUR).unwrap();
    let ids = old.queue("mail").put_many([1, 2, 3]).unwrap();
    let held = take(&old.queue("mail")).unwrap();
    copy(&old, &new, 400 * 24 * 3_600_000);

    let mail = new.queue("mail");
    assert!(mail.put(4).unwrap() > ids[2]);
    mail.put_after(5, MOMENT).unwrap();
    wait_until("the short delay's end", || counts(&mail) == [4, 1, 1, 0]);
    assert_eq!(drain(&mail), [2, 3, 4, 5].map(Value::Int));
    assert_eq!(mail.discard(held.id()), Ok(true));
}

#[test]
fn a_rollback_ends_every_lease() {
    on_both(|db| {
        let mail = db.queue("mail");
        mail.put_many(["before", "after"]).unwrap();
        let before = take(&mail).unwrap();
        db.create_snapshot("then").unwrap();
        let after = take(&mail).unwrap();
        db.rollback("then").unwrap();
        let again = take(&mail).unwrap();
        assert_eq!((again.id(), again.attempts()), (after.id(), after.attempts()));
        assert_eq!(
            [before, after, again].map(|job| kind(job.done())),
            [Some(ErrorKind::LeaseLost), Some(ErrorKind::LeaseLost), None]
        );
    });
}

#[test]
fn a_resend_puts_takes_and_finishes_once() {
    let net = Proxied::new(|_| {});
    let mail = net.client.queue("mail");
    let cut = || net.proxy.plan(Mishap::CutReply(0));
    cut();
    let ids = mail.put_many(["a", "b", "c"]).unwrap();
    cut();
    let jobs = mail.take_many(2, HOUR, HOUR).unwrap();
    let taken: Vec<_> = jobs.iter().map(|job| (job.id(), job.value().clone(), job.attempts())).collect();
    assert_eq!(taken, [(ids[0], "a".into(), 1), (ids[1], "b".into(), 1)]);
    cut();
    assert_eq!(jobs[0].done_with(Txn::new().add("sent", 1)).unwrap().sum(0), 1);
    assert!(net.proxy.struck());
    assert_eq!((counts(&mail), net.direct.get("sent")), ([1, 0, 1, 0], Ok(Some(Value::Int(1)))));
}

#[test]
fn an_access_token_reaches_only_the_queues_and_locks_under_its_prefix() {
    let mut server = Server::prepare("access_tokens_file = 'tokens.toml'\nmax_frame_size = '64KiB'");
    server.write(
        "tokens.toml",
        "shop = { secret = 'secret-of-the-shop', role = 'read-write', prefixes = ['shop/'] }",
    );
    server.restart();
    let db = server.client_with(|options| options.access_token = Some("secret-of-the-shop".into())).unwrap();
    assert_eq!(kind(db.queue("mail").put(1)), Some(ErrorKind::Unauthorized));
    assert_eq!(kind(db.lock("leader", HOUR).acquire(NOW)), Some(ErrorKind::Unauthorized));
    assert_eq!(db.lock("leader", HOUR).prefix("shop/").acquire(NOW), Ok(true));

    let mail = db.queue("mail").prefix("shop/");
    assert_eq!(kind(mail.put(vec![0; (63 << 10) + 1])), Some(ErrorKind::TooLarge), "no take could return it");
    mail.put(vec![0; 63 << 10]).unwrap();
    assert_eq!((db.queues("shop/").unwrap().len(), drain(&mail).len()), (1, 1));
}
