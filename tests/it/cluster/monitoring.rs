//! `/health` and `/metrics` show each member's role, its leader and its lag.

use super::wait_until;
use crate::server::operations::http;
use crate::support::cluster::Cluster;

#[test]
fn health_and_metrics_follow_the_members() {
    let mut cluster = Cluster::start(3, "http_listen = '127.0.0.1:0'");
    let sites = [0, 1, 2].map(|at| cluster[at].await_log("http://"));
    let addrs = [0, 1, 2].map(|at| cluster[at].addr().to_owned());
    let metric = |at: usize, name: &str| -> Option<f64> {
        let (_, page) = http(&sites[at], "GET /metrics");
        page.lines().find_map(|line| line.strip_prefix(&format!("jube_cluster_{name} "))?.parse().ok())
    };
    for (at, role) in [(0, "leader"), (1, "follower")] {
        let page = format!("ok\nrole: {role}\nleader: {}\nlag: 0\n", addrs[0]);
        wait_until(role, || http(&sites[at], "GET /health") == (200, page.clone()));
        assert_eq!(metric(at, "has_leader"), Some(1.0));
        assert_eq!(metric(at, "is_leader"), Some(f64::from(at == 0)));
    }

    cluster[2].kill();
    cluster.client().set("k", 1).unwrap();
    let missed = format!("member{{addr=\"{}\",role=\"unreachable\"}}", addrs[2]);
    wait_until("the member to be missed", || metric(0, &missed) == Some(1.0));
    assert!(metric(0, &format!("lag_entries{{addr=\"{}\"}}", addrs[2])) >= Some(1.0));

    cluster[0].kill();
    wait_until("the leader to be missed", || metric(1, "has_leader") == Some(0.0));
    let (status, page) = http(&sites[1], "GET /health");
    assert!(status == 503 && page.contains("no leader"), "{status}: {page}");
}
