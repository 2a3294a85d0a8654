//! What `cluster` prints. The member is a stand-in.

use serde_json::json;

use crate::support::jubectl::Jubectl;
use crate::support::member::Member;
use crate::support::raw::wire::MemberRole as Role;
use crate::support::server::Server;

#[test]
fn status_is_a_table_or_json_with_a_leader_or_without() {
    let server = Server::start("");
    let (member, ctl) = (Member::new(server.addr(), Role::Leader, 3), Jubectl::bare());
    let run = |line| ctl.run(&format!("--addr unix:absent,{} cluster {line}", member.addr));
    let table = "\
db1:7457 leads, in term 3.
MEMBER      ROLE  REVISION    LAG
db1:7457  leader         7  1,200
db1:7457: is full\\u001b[2J
";
    assert_eq!(run("status").text(), table);
    member.turn(Role::Follower, 4);
    assert!(run("status").text().starts_with("There is no leader"));
    let only = json!({ "addr": "db1:7457", "role": "follower", "revision": 7, "lag": 1200, "problem": "is\nfull\x1b[2J" });
    assert_eq!(run("status --json").json(), json!({ "leader": null, "term": 4, "members": [only] }));
}

#[test]
fn changes_say_what_was_done_and_need_a_server() {
    let server = Server::start("");
    let (member, ctl) = (Member::new(server.addr(), Role::Leader, 1), Jubectl::bare());
    let run = |line| ctl.run(&format!("--addr {} cluster {line}", member.addr));
    assert!(run("init").text().ends_with("jubed FILE --listen ADDR --join db1:7457\n"));
    assert_eq!(run("transfer db2:1 --json").json(), json!({ "leader": "db2:1" }));
    assert_eq!(run("remove db2:1 --json").json(), json!({ "removed": "db2:1" }));
    Jubectl::on_file().run("cluster init").says(2, "only a server");
}
