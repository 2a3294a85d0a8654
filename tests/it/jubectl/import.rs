//! Import takes files as people save them, and refuses by line what is wrong or ambiguous.

use std::fmt::Write as _;
use std::io::Write;

use nix::sys::signal::Signal;

use crate::support::jubectl::{Jubectl, Ran};
use crate::support::server::{Server, eventually, signal_child};

const TABLE: &str = "key,value\nzip,00123\nZoë,\"a, \"\"b\"\"\"\n";
const IMPORTED: &str = "Zoë\ta, \"b\"\nzip\t00123\n";

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn many_rows(rows: usize, value_bytes: usize) -> String {
    (0..rows).fold("key,value\n".to_owned(), |mut table, n| {
        writeln!(table, "k{n:06},{n:0value_bytes$}").unwrap();
        table
    })
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let server = Server::start("");
    let ctl = Jubectl::on_server(&server);
    let cases: [(Vec<u8>, &str); 12] = [
        (TABLE.into(), ""),
        (format!("\u{feff}{}", TABLE.replace('\n', "\r\n")).into(), ""),
        (TABLE.trim_end().replace('\n', "\r").into(), ""),
        (utf16("\u{feff}key\tvalue\r\nzip\t00123\r\nZoë\ta, \"b\"\r\n"), ""),
        ("sep=;\n\"VALUE\";\"Key\";\n00123;zip;\n;;\n  \na, \"b\";Zoë;\n\n".into(), ""),
        (",key,value\n0,zip,00123\n1,Zoë,\"a, \"\"b\"\"\"".into(), ""),
        (b"key;value\nzip;00123\nZo\xeb;a, \"b\"\n".into(), "line 3: not UTF-8, so read as windows-1252"),
        (format!("\"Prices, 3\" wide\n\n{TABLE}").into(), "skipped 1 line above the header on line 3"),
        ("key, value\nzip , 00123 \nZoë, \"a, \"\"b\"\"\" \n".into(), "spaces"),
        ("key|note|value\nzip|x|00123\nZoë||a, \"b\"\n".into(), "the column \"note\" is ignored"),
        (
            utf16(
                "\u{feff}{\"key\":\"zip\",\"value\":\"00123\"}\r\n\r\n{\"Value\":\"a, \\\"b\\\"\",\"KEY\":\"Zo\\u00eb\"}",
            ),
            "",
        ),
        (
            r#"{"key":"zip","value":"00123","ttl":5,"flags":null}
            {"key":"Zoë","value":"a, \"b\""}"#
                .into(),
            "the field \"ttl\" is ignored",
        ),
    ];
    for (content, warning) in cases {
        ctl.write("in", &content);
        let ran = ctl.run("import in").says(0, warning);
        assert_eq!(ran.stderr.is_empty(), warning.is_empty(), "{}", ran.stderr);
        assert_eq!(ctl.run("scan").text(), IMPORTED, "{}", content.escape_ascii());
        assert_eq!(server.client().get("zip").unwrap(), Some("00123".into()));
        server.client().del_range(..).unwrap();
    }
}

#[test]
fn an_ambiguous_code_page_has_to_be_named() {
    let ctl = Jubectl::on_file();
    ctl.write("in", b"key,value\ncity,\xcc\xee\xf1\xea\xe2\xe0\n");
    ctl.run("import in")
        .says(2, "line 2: this is not UTF-8")
        .says(2, "--encoding windows-1251  \"city,Москва\"");
    ctl.run("import in --encoding cp1251").text();
    assert_eq!(ctl.run("get city").text(), "Москва");
}

#[test]
fn a_mistake_is_refused_with_its_line_and_cause() {
    let ctl = Jubectl::bare();
    let table =
        |row: &str| format!("key,value,type,flags,expires_at_ms\r\n\r\na,\"1\r\n2\"\r\n{row}\r\nz,1\r\n");
    let json = |line: &str| format!("\n\n\n{{\"key\":\"a\",\"value\":1}}\n{line}\n");
    for (content, cause) in [
        (table("b,\"open"), "a quote is never closed"),
        (table("b,\"a\"b"), "text follows a closing quote"),
        (table("b"), "the row \"b\" has no value"),
        (table(",1"), "the key is empty"),
        (table(&format!("{},1", "k".repeat(1025))), "has 1025 bytes"),
        (table("b,1,,,,x"), "the cell \"x\" is under no column name"),
        (table("b,1,float"), "the type \"float\""),
        (table("b,\"1,234\",int"), "plain digits"),
        (table("b,9.22337E+18,int"), "plain digits"),
        (table("b,9223372036854775808,int"), "2^63"),
        (table("b,9007199254740992.0,int"), "plain digits"),
        (table("b,1.000,int"), "plain digits"),
        (table("b,*,bytes"), "Base64"),
        (table("b,1,,-1"), "flags"),
        (table("b,1,,,1798000000"), "in milliseconds"),
        (json(r#"{"key":"b","value":null}"#), "\"value\" is null"),
        (json(r#"{"key":"b","value":"\ud800"}"#), "surrogate"),
        (json(r#"{"key":"b","value":1,"value":2}"#), "given twice"),
        (json(r#"{"value":1}"#), "no \"key\""),
        (json(r#"{"key":"b","value":"cut"#), "ends before"),
        (json(r#"{"key":"b","value":1},"#), "not valid JSON"),
        (json(&format!(r#"{{"key":"b","value":{}"#, "[".repeat(100_000))), "ends before"),
        ("\n\n\n\nkey,value,Value\n".into(), "two columns"),
        ("\n\n\n\na,1\nb,2\n".into(), "key,value"),
        ("\n\n\n\n[{\"key\":\"a\"}]".into(), "JSON array"),
    ] {
        ctl.pipe("import - --dry-run", content).says(2, "standard input, line 5: ").says(2, cause);
    }
    ctl.pipe("import - --dry-run", b"PK\x03\x04").says(2, "save the sheet as CSV");
}

#[test]
fn a_late_mistake_in_a_file_writes_nothing_and_in_a_pipe_says_how_far_it_got() {
    let ctl = Jubectl::on_file();
    let table = many_rows(10_000, 8) + "broken\n";
    ctl.write("in", &table);
    ctl.run("import in").says(2, "in, line 10002").says(2, "nothing was imported");
    ctl.write("large", many_rows(10_000, 8) + "large," + &"x".repeat(1_500_000));
    ctl.run("import large").says(4, "large, line 10002").says(4, "nothing was imported");
    assert_eq!(ctl.records(), []);
    ctl.pipe("import -", table).says(2, "line 10002").says(2, "8,192 keys, through line 8193");
    assert_eq!(ctl.records().len(), 8192);
}

#[test]
fn expired_and_repeated_keys_end_as_the_input_last_says() {
    let ctl = Jubectl::on_file();
    ctl.pipe("import -", "key,value,expires_at_ms\na,1,\nb,1,\na,2,\nb,2,1000000000000.0\n")
        .says(0, "1 key had already expired");
    assert_eq!(ctl.run("scan").text(), "a\t2\n");
}

#[test]
fn batches_shrink_to_what_the_server_takes() {
    let server = Server::start("max_frame_size = '128KiB'");
    let ctl = Jubectl::on_server(&server);
    assert_eq!(ctl.pipe("import - --json", many_rows(10_000, 200)).json()["keys"], 10_000);
    assert_eq!(server.client().scan(..).keys().count(), 10_000);
}

#[test]
fn ctrl_c_stops_between_batches_and_says_where() {
    let server = Server::start("");
    let (ctl, client) = (Jubectl::on_server(&server), server.client());
    let mut import = ctl.spawn("import -");
    let mut input = import.stdin.take().unwrap();
    input.write_all(many_rows(9000, 8).as_bytes()).unwrap();
    eventually("the first batch", || client.get("k000000").unwrap());
    signal_child(import.id(), Signal::SIGINT);
    Ran::after(import).says(130, "8,192 keys");
    assert_eq!(client.scan(..).keys().count(), 8192);
}
