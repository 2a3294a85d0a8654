//! Seeded random SQL on a plain file and on Jube, while the shell that runs it and the server are killed.
//!
//! `JUBE_SQL_SEEDS=100` tries more seeds.

use std::time::Duration;
use std::{env, fs, thread};

use fastrand::Rng;
use nix::sys::signal::Signal;
use rusqlite::Connection;

use crate::support::*;

const STEPS: usize = 150;
const SCHEMA: &str = "create table done(step); insert into done values (0);
    create table t(id integer primary key, number, text); create table u(name primary key, number) without rowid;
    create virtual table words using fts5(text, tokenize = 'trigram')";
const CONTENTS: &str = "select * from done; select * from t; select * from u; select rowid, * from words;
    select rowid from words where text like '%117%'; select name from sqlite_schema order by 1; pragma integrity_check";

fn statement(random: &mut Rng) -> String {
    let (id, divisor, width) =
        (random.u32(..600), random.u32(1..9), random.choice([5, 90, 700, 6000]).unwrap());
    let series = format!(
        "with recursive n(i) as (select {id} union all select i + 1 from n where i < {id} + {})",
        random.choice([0, 3, 60]).unwrap()
    );
    match random.u8(..14) {
        0..4 => format!("{series} replace into t select i, i * {divisor}, printf('%0{width}d', i) from n"),
        4 | 5 => format!("update t set number = number + {id} where id % {divisor} = 0"),
        6 => format!("delete from t where id between {id} and {id} + {}", random.u32(..300)),
        7 => format!(
            "replace into u select substr(text, -200), number from t where id % {divisor} = 1 order by id"
        ),
        8 => format!("delete from u where number % {divisor} = 0"),
        9 => format!("{series} replace into words(rowid, text) select i, 'word ' || (i * {id}) from n"),
        10 => "create index if not exists by_number on t(number)".into(),
        11 => "drop index if exists by_number".into(),
        12 => format!("savepoint s; {}; rollback to s; release s", statement(random)),
        _ => "pragma incremental_vacuum".into(),
    }
}

/// Only its last transaction changes the contents, so a step that was cut off can be run again.
fn step(random: &mut Rng, number: usize) -> String {
    let statements =
        |random: &mut Rng| (0..random.u8(1..4)).map(|_| statement(random) + ";").collect::<String>();
    let before = match random.u8(..16) {
        0 => format!("pragma page_size = {}; vacuum;", 512 << random.u8(..8)),
        1 => format!("pragma auto_vacuum = {}; vacuum;", random.u8(..3)),
        2 | 3 => format!("pragma cache_size = {};", random.choice([1, 20, 2000]).unwrap()),
        4 => format!("pragma synchronous = {};", random.u8(..3)),
        5 => format!(
            "pragma journal_mode = {};",
            random.choice(["delete", "persist", "truncate", "memory"]).unwrap()
        ),
        6..9 => format!("begin immediate; {} rollback;", statements(random)),
        _ => String::new(),
    };
    format!(
        "{before} begin immediate; {} update done set step = step + 1; commit;
         select 'step {number}', count(*), sum(number), sum(length(text)), (select sum(number) from u) from t;",
        statements(random)
    )
}

#[test]
fn random_sql_gives_what_a_plain_file_gives_through_kills() {
    for seed in 0..env::var("JUBE_SQL_SEEDS").map_or(2, |seeds| seeds.parse().unwrap()) {
        eprintln!("seed {seed}");
        try_seed(seed);
    }
}

fn try_seed(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let steps: Vec<_> = (1..=STEPS).map(|number| step(&mut random, number)).collect();
    // With small frames, most commits are staged.
    let mut server =
        Server::start(["size = '64MiB'\nmax_frame_size = '64KiB'", "size = '64MiB'"][seed as usize % 2]);
    let (uri, client) = (uri_at(server.addr()), server.client());
    let (observer, plain) = (open(&uri), Connection::open(server.path("plain.db")).unwrap());
    observer.run(SCHEMA);
    plain.run(SCHEMA);

    let mut done = 0;
    while done < STEPS {
        fs::write(server.path("script"), steps[done..].join("\n")).unwrap();
        let mut shell = Shell::open(&uri);
        shell.send(&format!(".log stdout\n.read {}", server.path("script").display()));
        drop(shell.process.stdin.take());
        let (mut answers, last) = (Vec::new(), random.usize(1..12));
        let mut was_refused = false;
        while let Some(line) = shell.output.next() {
            let line = line.unwrap();
            was_refused |= line.contains("nothing was committed");
            if !line.starts_with("step") {
                continue;
            }
            answers.push(line);
            if answers.len() == last || answers.len() < last && random.u8(..8) == 0 {
                thread::sleep(Duration::from_micros(random.u64(..10_000)));
                if answers.len() == last {
                    shell.signal(Signal::SIGKILL);
                } else {
                    server.kill();
                    server.restart();
                }
            }
        }
        assert!(!answers.is_empty(), "the shell failed before anything was killed");

        // As its lease would, only sooner.
        client.delete(format!("{SHOP}turn")).unwrap();
        let (reached, answered): (usize, _) =
            (observer.run("select step from done").parse().unwrap(), done + answers.len());
        assert!(
            reached == answered || reached == answered + 1 && !was_refused,
            "{answered} were answered, and {reached} are there"
        );
        for (at, step) in steps[done..reached].iter().enumerate() {
            let expected = plain.run(step);
            assert!(
                answers.get(at).is_none_or(|answer| expected.ends_with(answer)),
                "{answers:?} lack {expected}"
            );
        }
        let expected = plain.run(CONTENTS);
        assert!(expected.ends_with(" ok"));
        assert!(observer.run(CONTENTS) == expected, "an open connection differs at step {reached}");
        assert!(open(&uri).run(CONTENTS) == expected, "a new connection differs at step {reached}");
        done = reached;
    }
    observer.run("update done set step = 0");
    assert_tidy(&client, &observer);
}
