//! A client, a watch and a snapshot that a forked child inherits.

use std::io::{self, Read};
use std::process::Command;
use std::{env, panic};

use jube::{ErrorKind, Value, Watch, WatchEvent};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

use super::{Server, kind, wait_until};

/// Runs `child` in a forked process and `parent` beside it.
#[allow(unsafe_code)]
fn forked<T>(mut shared: T, child: impl FnOnce(T), parent: impl FnOnce(&mut T)) -> T {
    // SAFETY: the only other thread is the harness's, which waits for this one.
    let ForkResult::Parent { child: pid } = unsafe { fork() }.unwrap() else {
        let failed = panic::catch_unwind(panic::AssertUnwindSafe(|| child(shared))).is_err();
        // SAFETY: it ends the process without running the parent's destructors.
        unsafe { nix::libc::_exit(failed.into()) }
    };
    parent(&mut shared);
    assert_eq!(waitpid(pid, None), Ok(WaitStatus::Exited(pid, 0)));
    shared
}

fn commits(watch: &mut Watch, count: usize) -> Vec<u64> {
    let commits = watch.map(Result::unwrap).filter(|event| matches!(event, WatchEvent::Commit(_)));
    commits.take(count).map(|commit| commit.revision().0).collect()
}

#[test]
fn a_forked_child_shares_nothing_with_its_parent() {
    // A child would keep the files and sockets of other tests open, so this one gets a process to itself.
    if env::var_os("JUBE_TEST_ALONE").is_none() {
        let own = ["--exact", "api::forks::a_forked_child_shares_nothing_with_its_parent"];
        let run = Command::new(env::current_exe().unwrap()).args(own).env("JUBE_TEST_ALONE", "1").output();
        let report = String::from_utf8(run.unwrap().stdout).unwrap();
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let server = Server::start("");
    let client = server.client();
    let count = |key| (1..=100).for_each(|sum| assert_eq!(client.add(key, 1), Ok(sum)));
    forked((), |()| count("child"), |()| count("parent"));

    let watch = client.watch(.., None).unwrap();
    let revisions: Vec<_> = (0..20).map(|n| client.set("k", n).unwrap().0).collect();
    let mut watch = forked(watch, |mut watch| assert_eq!(commits(&mut watch, 20), revisions), |_| ());
    assert_eq!(commits(&mut watch, 20), revisions);

    let snapshot = client.snapshot().unwrap();
    let snapshot =
        forked(snapshot, |own| assert_eq!(kind(own.get("k")), Some(ErrorKind::Unreachable)), |_| ());
    assert_eq!(snapshot.get("k"), Ok(Some(Value::Int(19))));

    let (mut reader, writer) = io::pipe().unwrap();
    let hold_on = |(_snapshot, writer)| {
        drop(writer);
        reader.read_to_end(&mut Vec::new()).unwrap();
    };
    forked((Some(snapshot), Some(writer)), hold_on, |(snapshot, writer)| {
        *snapshot = None;
        wait_until("the view to close", || client.info().unwrap().open_views == 0);
        *writer = None;
    });
}
