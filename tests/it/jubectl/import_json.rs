//! Import takes JSON in the shapes that people and programs write it.

use jube::Value;

use crate::support::jubectl::Jubectl;

/// Imports into an empty store, and expects `warning` or silence.
#[track_caller]
pub fn imported(content: impl AsRef<[u8]>, options: &str, warning: &str) -> Vec<(String, Value)> {
    let ctl = Jubectl::on_file();
    ctl.write("in", content);
    let ran = ctl.run(&format!("import in {options}")).says(0, warning);
    assert_eq!(ran.stderr.is_empty(), warning.is_empty(), "{}", ran.stderr);
    ctl.records().into_iter().map(|(key, record)| (key, record.value)).collect()
}

pub fn pairs<const N: usize>(pairs: [(&str, Value); N]) -> Vec<(String, Value)> {
    pairs.map(|(key, value)| (key.to_owned(), value)).into()
}

#[test]
fn an_object_keeps_every_digit_however_it_was_saved() {
    let object = r#"{~"big":~18446744073709551616,~"exp": 1E+400,~"int":~-9223372036854775808,~"nested":~{~"a b": [~1.10,~
        "\u00e9 \" x",~null~]~},~"open": true,~"price": 1.0,~"text": "12", "zero": -0~}"#;
    let expected = pairs([
        ("big", "18446744073709551616".into()),
        ("exp", "1E+400".into()),
        ("int", i64::MIN.into()),
        ("nested", r#"{"a b":[1.10,"é \" x",null]}"#.into()),
        ("open", "true".into()),
        ("price", "1.0".into()),
        ("text", "12".into()),
        ("zero", "-0".into()),
    ]);
    for gap in ["", "\n  ", "\r\n\t", "\r"] {
        assert_eq!(imported(object.replace('~', gap), "", ""), expected);
    }
    let utf16 = format!("\u{feff}{}", object.replace('~', "\r\n"));
    assert_eq!(
        imported(utf16.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), "", ""),
        expected
    );
    assert_eq!(
        imported(r#"{"a":null,"b":1}"#, "--prefix p/", "whose value is null"),
        pairs([("p/b", 1.into())])
    );
}

#[test]
fn records_read_the_same_in_lines_in_an_array_and_joined() {
    let [a, b] = [r#"{"key":"a","value":0.50}"#, "{\n \"value\": [1, 2],\n \"key\": 7\n}"];
    for content in [
        format!("[{a},{b}]"),
        format!("\n[\n{a} ,\n{b}\n]\n"),
        format!("{b}\n{a}"),
        format!("[{a}]\u{feff}[{b}][]"),
    ] {
        assert_eq!(imported(content, "", ""), pairs([("7", "[1,2]".into()), ("a", "0.50".into())]));
    }
    assert_eq!(imported(r#"{"key":"a","value":3.0}"#, "", ""), pairs([("a", 3.into())]));
}

#[test]
fn one_long_line_is_cut_anywhere_without_harm() {
    let value = |n: usize| "é😀".repeat(if n == 2000 { 100_000 } else { n % 40 });
    let members = (0..4000).map(|n| format!(r#""{n:04}":"{}","{n:04}n":{}"#, value(n), n * 1_000_003));
    let found =
        imported(format!(r#"{{"key":1,"value":2,{}}}"#, members.collect::<Vec<_>>().join(",")), "", "");
    assert_eq!(found.len(), 8002);
    for (n, pair) in found[..8000].chunks(2).enumerate() {
        assert_eq!([&pair[0].1, &pair[1].1], [&value(n).into(), &(n as i64 * 1_000_003).into()]);
    }
}

#[test]
fn other_fields_can_be_the_key_and_the_value() {
    let users = r#"[{"id": 7, "name": "Ada", "type": "admin", "score": 2.50}, {"id": 8, "name": null}]"#;
    let rows = imported(users, "--key ID --prefix user:", "");
    assert_eq!(rows[0], ("user:7".into(), r#"{"id":7,"name":"Ada","type":"admin","score":2.50}"#.into()));
    assert_eq!(imported(users, "--key id --value name", "is null"), pairs([("7", "Ada".into())]));
}

#[test]
fn dumps_of_etcd_are_decoded() {
    let text = r#"{"key":"L2E=","create_revision":2,"mod_revision":2,"version":1,"value":"MTI="}"#;
    let bytes = r#"{"create_revision":"3","key":"L2I=","lease":"77","mod_revision":"3","value":"/wA="}"#;
    let header = r#""header":{"cluster_id":14841639068965178418,"revision":3,"raft_term":2}"#;
    for dump in [
        format!(r#"{{{header},"kvs":[{text},{bytes}],"count":2}}"#),
        format!(r#"{{"count":2,"kvs":[{text}]}} {{{header},"kvs":[{bytes}]}}"#),
        format!("{text}\n{bytes}\n"),
        format!("[{text},{bytes}]"),
    ] {
        assert_eq!(imported(dump, "", "lease"), pairs([("/a", "12".into()), ("/b", b"\xff\0".into())]));
    }
    assert_eq!(imported(format!("{{{header}}}"), "", ""), []);
    assert_eq!(imported(format!(r#"{{{header},"kvs":[{text}],"more":true}}"#), "", "more keys").len(), 1);
    let binary_key = text.replace("L2E=", "/wA=");
    Jubectl::bare().pipe("import - --dry-run", &binary_key).says(2, r#"b"\xff\x00" is not UTF-8"#);
    assert_eq!(imported(binary_key + text, "--skip-bad-keys", "left out").len(), 1);
}

#[test]
fn an_export_of_consul_is_decoded_once_the_user_says_that_it_is_one() {
    let [folder, mode] =
        [r#"{"key":"app/","flags":0,"value":""}"#, r#"{"key":"app/mode","flags":7,"value":"bGl2ZQ=="}"#];
    for export in [format!("[{folder},{mode}]"), format!("{folder}\n{mode}")] {
        Jubectl::bare().pipe("import - --dry-run", &export).says(2, "--format consul");
        assert_eq!(
            imported(&export, "--format consul", ""),
            pairs([("app/", "".into()), ("app/mode", "live".into())])
        );
        assert_eq!(imported(&export, "--format json", "")[1].1, "bGl2ZQ==".into());
    }
    assert_eq!(imported(format!("[{folder},{}]", mode.replace("==", "!")), "", "")[1].1, "bGl2ZQ!".into());
    assert_eq!(imported(r#"{"key":"a","value":"abcd","flags":3}"#, "", ""), pairs([("a", "abcd".into())]));
    let answer = r#"[{"LockIndex":0,"Key":"a","Flags":3304740253564472344,"Value":null,"CreateIndex":5,"ModifyIndex":5}]"#;
    assert_eq!(imported(answer, "", "32 bits"), pairs([("a", "".into())]));
}

#[test]
fn json_that_is_broken_or_ambiguous_is_refused_with_its_line() {
    let ctl = Jubectl::bare();
    for (content, cause) in [
        ("{\"id\":1}\n{\"id\":2}", "--key"),
        ("\n{\"key\":\"secret\",\"port\":80}", "--format object"),
        ("{\"a\":1,\n\"b\":2", "ends before"),
        ("{\"a\":1,\n}", "a comma stands before"),
        ("{\"a\":1\n\"b\":2}", "expected `,` or `}`"),
        ("{\"a\":[1,\nNaN]}", "in the value from line 1: JSON has no NaN"),
        ("{\"a\":[1,\n]}", "a comma stands before"),
        ("\n// note\n{}", "is a comment"),
        ("{\n// note\n}", "a name in double quotes"),
        ("{\"a\":1,\n\"\":2}", "the key is empty"),
        ("[{\"key\":\"a\",\"value\":1},\n7]", "item 2 of the JSON array: this is a number"),
        (
            "[{\"key\":\"a\",\"value\":1},\n{\"key\":\"b\",\"value\":1.5,\"type\":\"int\"}]",
            "not a whole number",
        ),
    ] {
        ctl.pipe("import - --dry-run", content).says(2, "standard input, line 2: ").says(2, cause);
    }
    assert_eq!(
        imported(r#"{"key":1}{"b":2}"#, "--format object", ""),
        pairs([("b", 2.into()), ("key", 1.into())])
    );
}
