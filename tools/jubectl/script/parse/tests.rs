use std::time::Duration;

use jube::SetOptions;

use super::*;
use crate::terminal::escape::{Literal, word};

fn statements(line: &str) -> Vec<Statement> {
    let statement = |(_, sentence)| match sentence {
        Sentence::Statements(statements) => statements,
        Sentence::Control(control) => panic!("{control:?}"),
    };
    parse_line(line)
        .unwrap_or_else(|mistake| panic!("{line}: {mistake:?}"))
        .into_iter()
        .flat_map(statement)
        .collect()
}

fn plain_set(key: &str, value: impl Into<Value>) -> Statement {
    Statement::Set(key.to_owned(), value.into(), SetOptions::new())
}

fn mistake(line: &str) -> String {
    parse_line(line).unwrap_err().shown_in(line).message
}

/// Every sequence of up to four of the pieces.
fn sequences(pieces: &'static [&'static str]) -> impl Iterator<Item = String> {
    let base = pieces.len() + 1;
    (0..base.pow(4))
        .map(move |n| (0..4).filter_map(|at| pieces.get(n / base.pow(at) % base).copied()).collect())
}

#[test]
fn a_value_has_the_type_that_it_is_written_in() {
    for (written, value) in [
        ("-12", Value::Int(-12)),
        ("\"12\"", "12".into()),
        ("007", "007".into()),
        ("007 --int", 7.into()),
        ("12 --bytes", b"12".into()),
        ("#fff # a colour", "#fff".into()),
        (r#"{"a":1}"#, r#"{"a":1}"#.into()),
        (r"'C:\new; x'", r"C:\new; x".into()),
        (r#""\u{e9}\n""#, "é\n".into()),
        (r#"b"\xff\0""#, b"\xff\0".into()),
        ("-- --ttl", "--ttl".into()),
    ] {
        assert_eq!(statements(&format!("set k {written}")), [plain_set("k", value)], "{written}");
    }
}

#[test]
fn options_stand_anywhere_and_semicolons_part_statements() {
    let options = SetOptions::new().ttl(Duration::from_secs(90)).flags(7);
    assert_eq!(
        statements("SET --ttl=1m30s k\u{a0}v --flags 7;; expire k never # done; get k"),
        [Statement::Set("k".into(), "v".into(), options), Statement::Expire("k".into(), None)]
    );
}

#[test]
fn whatever_is_shown_reads_back_the_same() {
    for text in sequences(&["\"", "'", "\\", " ", ";", "#", "--", "b", "1", "\0", "\u{202e}", "“"]) {
        for value in [Value::from(&text), [text.as_bytes(), b"\xc3"].concat().into()] {
            let line = format!("set {} {}", word(&text), Literal(value.as_ref()));
            assert_eq!(statements(&line), [plain_set(&text, value)], "{line}");
        }
    }
}

#[test]
fn every_mistake_can_be_shown_without_control_characters() {
    let pieces =
        &["set ", "assert é ", "\"", "b\"", "'", "\\", "\\x", "\\u{", "é", "\x1b", "--ttl", "=", ";"];
    let shown: Vec<_> =
        sequences(pieces).filter_map(|line| Some(parse_line(&line).err()?.shown_in(&line).message)).collect();
    assert!(shown.len() > 10_000);
    assert!(shown.iter().all(|message| message.contains('^') && !message.contains('\x1b')));
}

#[test]
fn a_mistake_is_marked_in_its_place() {
    assert_eq!(
        mistake("get 東京; ad n 1"),
        "there is no command \"ad\"\n    get 東京; ad n 1\n              ^^ did you mean add?"
    );
    assert_eq!(mistake("add n"), "the amount is missing\n    add n\n          ^ as in: add stock -1");
    assert!(mistake(&format!("set k {} x", "v".repeat(10_000))).len() < 300);
}

#[test]
fn a_mistake_comes_with_a_suggestion() {
    for (line, expected) in [
        ("incr n", "write: add n 1"),
        ("SET k v NX EX 10", "write: set k v --nx --ttl 10s"),
        ("hset u:1 a 1 b 'x y'", r#"write: begin; set u:1/a 1; set u:1/b "x y"; commit"#),
        ("del old #unused", "may not be meant"),
        ("set k v --tll 1s", "did you mean --ttl?"),
        ("set k v ttl 1s", "did you mean --ttl?"),
        ("set k hello world", "in quotes"),
        ("set k v --ttl 30", "like 250ms, 90s"),
        ("set k v --ttl 0s", "more than 0"),
        ("set k v --ttl 1s --keep-ttl", "contradicts"),
        ("set k “v”", "typographic"),
        ("set k \"v", "never closed"),
        (r#"set k "C:\dir""#, r"a backslash itself is \\"),
        (r#"set k "\xff""#, "only within b"),
        ("assert k exist", "did you mean exists?"),
        ("assert k != 1", "use one of"),
        ("add k 1,000", "plain digits"),
        ("scan --limit 0", "from 1"),
        ("del --prefix ''", "every key"),
    ] {
        assert!(mistake(line).contains(expected), "{}", mistake(line));
    }
}

#[test]
fn the_examples_in_the_help_are_right() {
    for usage in COMMANDS {
        usage.examples.iter().for_each(|example| assert!(!statements(example).is_empty()));
        assert!(parse_line(usage.name).is_ok() || usage.operands.contains("KEY"));
    }
}
