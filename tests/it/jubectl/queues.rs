//! `jubectl queue`.

use serde_json::json;

use crate::support::jubectl::Jubectl;

#[test]
fn a_job_is_put_taken_and_done_by_its_receipt() {
    let jubectl = Jubectl::on_file();
    let id = jubectl.run("queue put mail hello").text();
    jubectl.run("queue put mail -3 --int --delay 1h").text();
    let taken = jubectl.run("queue take mail --lease 1h").text();
    let (receipt, value) = taken.split_once('\t').unwrap();
    assert_eq!((receipt.starts_with(id.trim()), value), (true, "hello\n"));
    jubectl.run("queue take mail --wait 10ms").says(1, "no job that is ready");
    assert_eq!(
        jubectl.run("queue list").text(),
        "QUEUE  READY  DELAYED  TAKEN  DEAD  OLDEST\nmail       0        1      1     0       -\n"
    );

    jubectl.run(&format!("queue done mail {id}")).says(2, "receipt");
    jubectl.run(&format!("queue extend mail {receipt} --lease 2h")).text();
    jubectl.run(&format!("queue done mail {receipt}")).text();
    jubectl.run(&format!("queue done mail {receipt}")).says(1, "has passed on");
}

#[test]
fn dead_jobs_are_listed_retried_and_discarded() {
    let jubectl = Jubectl::on_file();
    let run = |line: &str| jubectl.run(&format!("queue {line} --prefix shop/ --json"));
    let id =
        jubectl.pipe("queue --prefix shop/ put a/b --max-attempts 1 --json", b"\xff").json()["id"].clone();
    let receipt = run("take a/b").json()["receipt"].clone();
    run(&format!("release a/b {}", receipt.as_str().unwrap())).json();
    assert_eq!(run("dead a/b").json(), json!({ "id": id, "attempts": 1, "value": "/w==", "type": "bytes" }));
    let counts = json!({ "name": "a/b", "ready": 0, "delayed": 0, "taken": 0, "dead": 1, "oldest_ms": 0 });
    assert_eq!((run("list").json(), jubectl.run("queue list").text()), (counts, String::new()));

    assert_eq!(run("retry a/b").json(), json!({ "count": 1 }));
    run(&format!("retry a/b {id}")).says(1, "no dead job");
    run(&format!("discard a/b {id}")).json();
    run(&format!("discard a/b {id}")).says(1, "no job");
}

#[test]
fn a_queue_is_exported_and_imported_in_order() {
    let old = Jubectl::on_file();
    for job in ["put mail later --delay 1h", "put mail one", "put mail =two"] {
        old.run(&format!("queue {job}")).text();
    }
    for format in ["jsonl", "csv"] {
        let new = Jubectl::on_file();
        new.run("queue put mail own").text();
        new.pipe("import -", old.run(&format!("export --format {format}")).bytes()).text();
        new.run("queue put mail three").text();
        let values = [(); 4].map(|()| new.run("queue take mail --json").json()["value"].clone());
        assert_eq!(values, ["one", "=two", "own", "three"]);
        new.run("queue take mail").says(1, "no job");
    }
}
