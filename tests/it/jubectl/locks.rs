//! `jubectl lock`.

use std::fs;
use std::process::Child;

use nix::sys::signal::Signal;

use crate::support::jubectl::{Jubectl, Ran, words};
use crate::support::server::{Server, eventually, signal_child};

fn under_lock(jubectl: &Jubectl, options: &str, script: &str) -> Child {
    let args = [&["lock", "cron"], &words(options)[..], &["--", "sh", "-c", script]].concat();
    jubectl.command(&args).env("PATH", "/usr/bin:/bin").spawn().unwrap()
}

/// Waits for a script to write a process's id to the file `pid`.
fn started(jubectl: &Jubectl) -> u32 {
    eventually("the command", || fs::read_to_string(jubectl.path("pid")).ok()?.trim().parse().ok())
}

fn is_running(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn commands_run_one_at_a_time_under_rising_fences() {
    let server = Server::start("");
    let jubectl = Jubectl::on_server(&server);
    let script = "mkdir inside && echo $JUBE_FENCE >> fences && sleep 0.05 && rmdir inside && exit 7";
    let runs = [(); 4].map(|()| under_lock(&jubectl, "--ttl 1h", script));
    assert_eq!(runs.map(|run| Ran::after(run).code), [Some(7); 4]);
    let fences = String::from_utf8(jubectl.read("fences")).unwrap();
    assert!(fences.lines().map(|fence| fence.parse::<u64>().unwrap()).is_sorted_by(|a, b| a < b), "{fences}");

    jubectl.run("lock cron --ttl 1h -- /no/such/program").says(127, "cannot run");
    jubectl.run("lock cron --wait 0 -- /bin/true").text();
}

#[test]
fn a_signal_is_passed_on_and_the_lock_is_released() {
    let server = Server::start("");
    let jubectl = Jubectl::on_server(&server);
    let run = under_lock(&jubectl, "--ttl 1h", "echo $$ > pid; exec sleep 600");
    started(&jubectl);
    jubectl.run("lock cron --wait 10ms -- /bin/true").says(1, "is held");
    signal_child(run.id(), Signal::SIGTERM);
    assert_eq!(Ran::after(run).code, Some(128 + 15));
    jubectl.run("lock cron --wait 0 -- /bin/true").text();
}

#[test]
fn a_command_outlasts_neither_its_lock_nor_jubectl() {
    let server = Server::start("");
    let jubectl = Jubectl::on_server(&server);
    let run = under_lock(&jubectl, "--ttl 3s", "trap '' TERM; (sleep 600 & echo $! > pid); sleep 600");
    let orphan = started(&jubectl);
    server.client().del("_jube/lock/cron").unwrap();
    Ran::after(run).says(4, "was stopped");
    assert!(!is_running(orphan));

    fs::remove_file(jubectl.path("pid")).unwrap();
    let mut run = under_lock(&jubectl, "", "echo $$ > pid; exec sleep 600");
    let command = started(&jubectl);
    run.kill().and_then(|()| run.wait()).unwrap();
    eventually("the command's end", || (!is_running(command)).then_some(()));
}
