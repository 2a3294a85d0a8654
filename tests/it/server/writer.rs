//! One thread writes the file.

use std::fs;

use crate::support::server::Server;

#[test]
fn one_thread_writes_commits_checkpoints_snapshots_rollbacks_and_growth() {
    let server = Server::start("");
    std::thread::scope(|scope| {
        for client in [server.client(), server.client(), server.client()] {
            scope.spawn(move || {
                for n in 0..200 {
                    client.set(format!("{n}"), vec![0; 5000]).unwrap();
                }
            });
        }
    });
    let client = server.client();
    client.checkpoint().unwrap();
    client.create_snapshot("then").unwrap();
    client.set("later", 1).unwrap();
    client.rollback("then").unwrap();
    client.grow(64 << 20).unwrap();

    // Replies, wake-ups and the lines of the log count too, but come to far less than this.
    let threads =
        fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().map(|task| task.unwrap().path());
    let writers: Vec<_> = threads
        .filter(|task| {
            let counts = fs::read_to_string(task.join("io")).unwrap_or_default();
            counts
                .lines()
                .filter_map(|line| line.strip_prefix("wchar: ")?.parse::<u64>().ok())
                .any(|bytes| bytes > 256 << 10)
        })
        .map(|task| fs::read_to_string(task.join("comm")).unwrap())
        .collect();
    assert_eq!(writers, ["jube-writer\n"]);
}
