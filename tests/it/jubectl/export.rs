//! Whatever is exported, in any format, imports back unchanged.

use jube::{SetOptions, Txn, Value};

use crate::support::jubectl::Jubectl;

/// Every key and value of up to three pieces that mean something to a format or a spreadsheet.
fn awkward_store() -> Jubectl {
    const PIECES: [&str; 16] =
        ["", "\"", "'", ",", ";", "\t", "\r", "\n", " ", "=", "-", "\\", "\0", "\u{feff}", "é", "1"];
    let mut txn = Txn::new();
    for n in 1..PIECES.len().pow(3) {
        let text = [n, n >> 4, n >> 8].map(|n| PIECES[n % 16]).concat();
        txn.set(&text, &text);
    }
    let options = SetOptions::new().flags(u32::MAX).expires_at_ms(4_000_000_000_123);
    let values: [Value; 7] = [
        i64::MIN.into(),
        i64::MAX.into(),
        (-7).into(),
        "".into(),
        b"".into(),
        b"\xfb\xff".into(),
        vec![0xA5; 200_000].into(),
    ];
    for (n, value) in values.iter().enumerate() {
        txn.set_with(format!("{n}{}", "k".repeat(1023)), value.as_ref(), options);
    }
    let ctl = Jubectl::on_file();
    ctl.store().run(txn.set("key", "value")).unwrap();
    ctl
}

#[test]
fn every_format_carries_every_record_there_and_back() {
    let source = awkward_store();
    let records = source.records();
    for (name, options) in [("out.jsonl", ""), ("out.CSV", "--bom"), ("out.tsv", "")] {
        assert_eq!(source.run(&format!("export {name} {options} --json")).json()["keys"], records.len());
        let copy = Jubectl::on_file();
        copy.write("in", source.read(name));
        assert_eq!(copy.run("import in --json").json()["keys"], records.len());
        assert!(copy.records() == records, "{name}");
    }
}

#[test]
fn no_exported_cell_runs_as_a_formula() {
    let csv = awkward_store().run("export --format csv").bytes();
    for row in csv::Reader::from_reader(&csv[..]).into_records().map(Result::unwrap) {
        for cell in row.iter().filter(|cell| &row[2] != "int" || cell.parse::<i64>().is_err()) {
            assert!(!cell.trim_start_matches(' ').starts_with(['=', '+', '-', '@']), "{cell:?}");
            assert!(!cell.starts_with(['\t', '\r']), "{cell:?}");
        }
    }
}

#[test]
fn the_formats_are_as_documented() {
    let ctl = Jubectl::on_file();
    ctl.pipe(
        "txn",
        r#"set a =1+1 --flags 3; set b b"\xff"; set c -9223372036854775807; set d 12; set z out"#,
    )
    .text();
    let json = r#"{"key":"a","value":"=1+1","type":"string","flags":3}
{"key":"b","value":"/w==","type":"bytes"}
{"key":"c","value":"-9223372036854775807","type":"int"}
{"key":"d","value":12,"type":"int"}
"#;
    assert_eq!(ctl.run("export --to z").text(), json);
    assert_eq!(
        ctl.run("export --format csv --prefix a").text(),
        "key,value,type,flags,expires_at_ms\na,'=1+1,string,3,\n"
    );
}

#[test]
fn a_file_is_replaced_only_by_force_and_a_store_never() {
    let ctl = Jubectl::on_file();
    ctl.run("set k v").text();
    for command in ["export", "backup"] {
        ctl.write("out", "precious");
        ctl.run(&format!("{command} out")).says(4, "--force");
        ctl.run(&format!("{command} out --force --snapshot none")).says(4, "none");
        assert_eq!(ctl.read("out"), b"precious");
        ctl.run(&format!("{command} out --force")).text();
        assert_ne!(ctl.read("out"), b"precious");
        ctl.run(&format!("{command} data.jube --force")).says(4, "is a Jube store");
    }
    assert_eq!(ctl.files(), ["data.jube", "out"]);
    assert_eq!(ctl.run("get k").text(), "v");
}
