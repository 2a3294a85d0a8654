use jube::{SetOptions, Txn};
use rusqlite::{Connection, ffi};

use crate::support::*;

#[test]
fn each_record_is_a_row_that_cannot_be_changed() {
    let jube = Embedded::new();
    let lasting = SetOptions::new().expires_at_ms(4_000_000_000_000).flags(9);
    let mut txn = Txn::new();
    txn.set_with("a", -7, lasting).set("b", "").set("c", b"").set("d", b"\0\xFF").set("e", "é");
    let revision = jube.store.run(&txn).unwrap().revision();
    jube.store.set_with("f", 1, SetOptions::new().expires_at_ms(1)).unwrap();
    let sql = jube.open();
    assert_eq!(
        sql.run("select *, flags from jube_keys limit 1"),
        format!("a|-7|int|{revision}|4000000000000|9")
    );
    assert_eq!(
        sql.run("select quote(value), type, expiry is null from jube_keys where key > 'a'"),
        "''|string|1 X''|bytes|1 X'00FF'|bytes|1 'é'|string|1"
    );
    assert!(sql.attempt("delete from jube_keys").unwrap_err().to_string().contains("may not be modified"));

    let local = Connection::open_in_memory().unwrap();
    assert!(local.attempt("select * from jube_keys").unwrap_err().to_string().contains("vfs=jube"));
    assert_eq!(local.run(&format!("attach '{}' as shop; select count(*) from jube_keys", jube.uri)), "5");
}

#[test]
fn queries_give_what_they_give_on_an_ordinary_table() {
    let mut random = fastrand::Rng::with_seed(16);
    let word = |random: &mut fastrand::Rng, letters: &str, least| -> String {
        let letters: Vec<_> = letters.chars().collect();
        (0..random.usize(least..4)).map(|_| letters[random.usize(..letters.len())]).collect()
    };
    for encoding in ["utf8", "utf16le"] {
        let (jube, mut txn) = (Embedded::new(), Txn::new());
        for number in 0..400 {
            txn.set(word(&mut random, "aAb12/ éā😀", 1), number);
        }
        jube.store.run(&txn).unwrap();
        let sql = jube.open();
        sql.run(&format!("pragma encoding = {encoding}; create table made(a)"));
        sql.run("create temp table copy(key text, value); insert into copy select key, value from jube_keys");
        for _ in 0..400 {
            let mut condition = || {
                let [one, two] = [(); 2].map(|()| word(&mut random, "aAb12/ éā😀", 0));
                let operator = random.choice(["=", "<", "<=", ">", ">=", "!=", "is"]).unwrap();
                match random.u8(..10) {
                    0 => {
                        format!("key glob '{one}{}'", random.choice(["*", "?", "[a-z]*", "", "*b"]).unwrap())
                    }
                    1 => format!("key like '{one}%'"),
                    2 => format!("key in ('{one}', '{two}', 12)"),
                    3 => format!(
                        "key {operator} '{one}' collate {}",
                        random.choice(["nocase", "rtrim"]).unwrap()
                    ),
                    4 => format!("key {operator} {}", random.choice(["12", "null", "x'61'", "2.5"]).unwrap()),
                    5 => format!("(key <= '{one}' or key glob '{two}*')"),
                    6 => "value % 3 = 0".to_owned(),
                    _ => format!("key {operator} '{one}'"),
                }
            };
            let (first, second) = (condition(), condition());
            let order =
                random.choice(["key", "key desc", "key collate nocase, key", "value desc, key"]).unwrap();
            let limit = random.choice(["-1", "0", "3", "20 offset 30"]).unwrap();
            let column = random.choice(["key", "value"]).unwrap();
            let query = format!(
                "select {column} from copy where {first} and {second} order by {order} limit {limit}"
            );
            assert_eq!(sql.run(&query.replace("copy", "jube_keys")), sql.run(&query), "{encoding}: {query}");
        }
    }
}

/// The server refuses a scan that reaches outside the token's prefixes, and a value that does not fit a frame.
#[test]
fn conditions_order_and_limit_go_into_the_scan() {
    let mut server = Server::prepare("");
    let store = jube::Store::open_with(server.path("data.jube"), &{
        let mut options = jube::Options::default();
        options.layout.size = 16 << 20;
        options
    });
    let mut txn = Txn::new();
    txn.set("user/1", 1).set("user/2", 2).set("user/3", vec![0; 100_000]).set("user/4", 4);
    store.unwrap().run(&txn).unwrap();
    let secret = "a-secret-of-some-length";
    server.write("token", secret);
    server.write(
        "tokens",
        format!("[app]\nsecret = '{secret}'\nrole = 'read-only'\nprefixes = ['user/', '{SHOP}']"),
    );
    server.configure("access_tokens_file = 'tokens'\nmax_frame_size = '64KiB'");
    server.restart();
    let sql = open(&format!("{}&token_file={}", uri_at(server.addr()), server.path("token").display()));

    assert_eq!(sql.refusal("select key from jube_keys"), ffi::SQLITE_AUTH);
    assert!(sql.attempt("select value from jube_keys where key = 'user/3'").is_err());
    for (query, rows) in [
        ("count(*) from jube_keys where key glob 'user/*'", "4"),
        ("value from jube_keys where key between 'user/1' and 'user/2'", "1 2"),
        ("value from jube_keys where key > 'user/3' and key < 'user0'", "4"),
        ("value from jube_keys where key in ('user/4', 'user/1')", "1 4"),
        ("value from jube_keys where key glob 'user/*' order by key desc limit 1", "4"),
        ("value from (select 2 as id union select 4) join jube_keys on key = 'user/' || id", "2 4"),
    ] {
        assert_eq!(sql.run(&format!("select {query}")), rows);
    }
}

#[test]
fn a_statement_sees_one_state_and_a_transaction_too() {
    let jube = Embedded::new();
    let set_all = |value: i64| {
        let mut txn = Txn::new();
        (0..100).for_each(|number| _ = txn.set(format!("n/{number}"), value));
        jube.store.run(&txn).unwrap();
    };
    let attached = Connection::open_in_memory().unwrap();
    attached.run(&format!("attach '{}' as shop", jube.uri));
    let half = "select value + (select value from jube_keys where key = outside.key) from jube_keys outside";
    for sql in [jube.open(), attached] {
        set_all(1);
        let mut statement = sql.prepare(&format!("{half} union all {half}")).unwrap();
        let rows = statement.query_map([], |row| row.get::<_, i64>(0)).unwrap();
        assert_eq!(
            rows.map(Result::unwrap)
                .enumerate()
                .inspect(|(at, _)| if at % 60 == 0 {
                    set_all(5)
                })
                .map(|row| row.1)
                .sum::<i64>(),
            400
        );
        assert_eq!(sql.run("select sum(value) from jube_keys"), "500");
    }
    let sql = jube.open();
    sql.run("begin; select 1 from jube_keys limit 1");
    set_all(6);
    assert_eq!(
        sql.run("select sum(value) from jube_keys; commit; select sum(value) from jube_keys"),
        "500 600"
    );
}
