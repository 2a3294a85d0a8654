//! Knows files that are not text to be read, by their first bytes, and says how to get at their keys.

/// How far into a file its kind may be marked.
pub const MARK_BYTES: usize = 512;

pub const REDIS_FOLDER: &str =
    "a folder of Redis's append-only files. Start a Redis on a copy of it, and import from that:
  redis-server --bind 127.0.0.1 --port 6390 --dir FOLDER_ABOVE --appendonly yes --appenddirname FOLDER
  jubectl import redis://127.0.0.1:6390";

const REDIS_SNAPSHOT: &str =
    "a Redis or Valkey snapshot (RDB). Start that server on a copy of it, and import from there:
  redis-server --bind 127.0.0.1 --port 6390 --dir FOLDER --dbfilename FILE
  jubectl import redis://127.0.0.1:6390";

const REDIS_LOG: &str =
    "a Redis or Valkey append-only file (AOF). Start that server on a copy of it, and import from there:
  redis-server --bind 127.0.0.1 --port 6390 --dir FOLDER --appendonly yes
  jubectl import redis://127.0.0.1:6390
FOLDER is the one that holds appendonlydir, or appendonly.aof.";

const ETCD_SNAPSHOT: &str = "a bbolt file, such as a snapshot of etcd. Import from the running etcd instead:
  etcdctl get '' --prefix -w json | jubectl import -";

const SQLITE: &str = "an SQLite database. Import one of its tables like this:
  sqlite3 -header -csv FILE 'select * from TABLE' | jubectl import - --key COLUMN";

/// Completes "the file is …".
pub fn describe(start: &[u8]) -> Option<&'static str> {
    let has = |at: usize, mark: &[u8]| start.get(at..).is_some_and(|rest| rest.starts_with(mark));
    Some(match start {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => "in UTF-32; save it as UTF-8",
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            "a workbook or an archive, not text; save the sheet as CSV"
        }
        [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD, ..] => "compressed twice; unpack it once first",
        _ if has(0, b"\xFD7zX") || has(0, b"\x04\x22\x4D\x18") || (has(0, b"BZh") && has(4, b"1AY&SY")) => {
            "compressed, but not with gzip or zstd; unpack it first, or into a pipe"
        }
        _ if has(257, b"ustar\0") || has(257, b"ustar  \0") => "a tar archive; unpack it with: tar -xOf FILE",
        _ if has(0, b"JUBEBKUP") => "a backup; \"jubectl restore\" makes a store from it",
        _ if has(0, b"\x89JUBE") => "a store; \"jubectl --file FILE export\" gives its keys",
        _ if has(0, b"REDIS00") || has(0, b"VALKEY0") => REDIS_SNAPSHOT,
        _ if is_redis_log(start) => REDIS_LOG,
        _ if has(0, b"SQLite format 3\0") => SQLITE,
        _ if has(16, b"\xED\xDA\x0C\xED") => ETCD_SNAPSHOT,
        _ => return None,
    })
}

/// A command in Redis's protocol, a timestamp before one, or the manifest that lists such files.
fn is_redis_log(start: &[u8]) -> bool {
    let after_digits = |rest: &[u8], mark: &[u8]| {
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        digits > 0 && rest[digits..].starts_with(mark)
    };
    let first_line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let words: Vec<_> = first_line.split(|&byte| byte == b' ').take(5).collect();
    start.strip_prefix(b"*").is_some_and(|rest| after_digits(rest, b"\r\n$"))
        || start.strip_prefix(b"#TS:").is_some_and(|rest| after_digits(rest, b"\r\n*"))
        || matches!(words[..], [b"file", _, b"seq", _, b"type"])
}
