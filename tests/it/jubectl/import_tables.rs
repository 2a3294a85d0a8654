//! Import takes the tables of other programs: with their own columns, joined, unquoted or compressed.

use std::io::{Read, Write};

use super::import_json::{imported, pairs};
use crate::support::jubectl::Jubectl;

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn zstd(text: &str) -> Vec<u8> {
    zstd::encode_all(text.as_bytes(), 1).unwrap()
}

#[test]
fn any_columns_can_be_the_key_and_the_value() {
    let table = "Stock list\n;SKU;\"Price; EUR\";type\n0;A1;'=12;lamp\n";
    let price = imported(table, "--key sku --value price_eur --prefix p/", "the column \"type\" is ignored");
    assert_eq!(price, pairs([("p/A1", "'=12".into())]));
    let row = r#"{"SKU":"A1","Price; EUR":"'=12","type":"lamp"}"#;
    assert_eq!(imported(table, "--key sku", "skipped 1 line"), pairs([("A1", row.into())]));
    assert_eq!(imported("id,n\n1,a\n1,b\n", "--key id --value n", "line 3: a key is given again").len(), 1);
    assert_eq!(imported("id,n\n1,5\nTotal,5\n", "--key id", "line 3: a row that looks like").len(), 2);

    let ctl = Jubectl::bare();
    ctl.pipe("import - --dry-run", table).says(2, "--key and --value");
    ctl.pipe("import - --dry-run --key id", table).says(2, "no header names the column \"id\"");
    ctl.pipe("import - --dry-run --key a", "a,b,b\n").says(2, "two columns are named \"b\"");
    ctl.pipe("import - --dry-run --key a", "a|b\n1|2\n(1 row)\n")
        .says(2, "line 3: the row \"(1 row)\" has no b");
}

#[test]
fn the_header_of_a_joined_table_is_no_key() {
    for second in ["key,value\nb,2", "\u{feff}\"KEY\",\"Value\"\r\nb,2", "sep=,\nvalue,key,type\n2,b,string"]
    {
        let found = imported(format!("key,value\na,1\n{second}"), "", "skipped a repeated header");
        assert_eq!(found, pairs([("a", "1".into()), ("b", "2".into())]));
    }
    assert_eq!(imported("id,n\n1,a\nid,n\n2,b\n", "--key id", "repeated header").len(), 2);
    assert_eq!(imported("key,value\nkey,secret\n", "", ""), pairs([("key", "secret".into())]));
}

#[test]
fn quotes_that_are_part_of_a_value_can_be_kept() {
    let table = "key\tvalue\na\t\"x\"\n";
    assert_eq!(imported(table, "", "--keep-quotes"), pairs([("a", "x".into())]));
    let table = format!("{table}b\t\"y\" said \"z\n");
    Jubectl::bare().pipe("import - --dry-run", &table).says(2, "--keep-quotes");
    assert_eq!(
        imported(table, "--keep-quotes", ""),
        pairs([("a", "\"x\"".into()), ("b", "\"y\" said \"z".into())])
    );
}

#[test]
fn joined_archives_are_read_whole_and_a_cut_one_not_at_all() {
    let ctl = Jubectl::on_file();
    for pack in [gzip, zstd] {
        let (first, second) = (pack("key,value\na,1\n"), pack("b,2\n"));
        let joined = [&first[..], &second].concat();
        assert_eq!(imported(&joined, "", ""), pairs([("a", "1".into()), ("b", "2".into())]));
        for length in [5, first.len() - 1, first.len() + 3, joined.len() - 1] {
            ctl.write("in", &joined[..length]);
            ctl.run("import in").says(2, "cut short");
        }
        ctl.write("in", [&joined[..], b"and something else"].concat());
        ctl.run("import in").says(2, "damaged");
    }
    assert_eq!(ctl.records(), []);
}

#[test]
fn the_ending_of_an_export_or_a_backup_compresses_it() {
    let ctl = Jubectl::on_file();
    ctl.run("set a 1").text();
    for line in ["export out.CSV.gz", "export out.zst", "backup copy.gz", "backup copy.zst"] {
        ctl.run(line).text();
    }
    let mut table = String::new();
    flate2::read::GzDecoder::new(&ctl.read("out.CSV.gz")[..]).read_to_string(&mut table).unwrap();
    assert_eq!(table, ctl.run("export --format csv").text());
    assert_eq!(zstd::decode_all(&ctl.read("out.zst")[..]).unwrap(), ctl.run("export").bytes());
    ctl.run("export out.csv.xz").says(0, "will not be compressed");

    for (name, mark) in [("copy.gz", 0x1F), ("copy.zst", 0x28)] {
        let (backup, copy) = (ctl.read(name), Jubectl::bare());
        assert_eq!(backup[0], mark);
        copy.pipe("restore - data.jube --size 16m", &backup[..backup.len() - 1]).says(3, "cut short");
        copy.pipe("restore - data.jube --size 16m", backup).text();
        assert_eq!(copy.records(), ctl.records());
    }
}

#[test]
fn the_files_of_other_stores_are_named_with_the_way_to_their_keys() {
    let ctl = Jubectl::bare();
    for (start, advice) in [
        (&b"REDIS0011\xfa\x09redis-ver"[..], "--dbfilename"),
        (b"VALKEY080\xfa", "--dbfilename"),
        (&gzip("REDIS0009"), "--dbfilename"),
        (b"*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n", "--appendonly"),
        (b"file appendonly.aof.1.base.rdb seq 1 type b\n", "--appendonly"),
        (b"SQLite format 3\0", "sqlite3 -header"),
        (b"\xFD7zXZ\0", "not with gzip or zstd"),
    ] {
        ctl.pipe("import - --dry-run", start).says(2, advice);
    }
}
