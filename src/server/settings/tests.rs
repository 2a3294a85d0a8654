//! Settings are read as they were meant, or refused with their place.

use std::path::Path;
use std::time::Duration;

use super::access::Tokens;
use super::config::SETTINGS;
use super::document::{Document, decode};
use super::{Address, Config, Policy};
use crate::model::{KeyRange, Result};

const EXAMPLE: &str = include_str!("../../../config.example.toml");
const SECRET: &str = "0123456789abcdef";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Config> {
    Config::parse(&Document::new("my.toml", &decode(bytes.as_ref())), Path::new(""))
}

fn tokens(text: &str) -> Result<Tokens> {
    let mut tokens = Tokens::default();
    tokens.add(&Document::new("tokens.toml", text)).map(|()| tokens)
}

#[test]
fn the_example_shows_every_setting_with_its_default() {
    let examples = "http_listen workers access_tokens_file tls_cert tls_key tls_ca join advertise snapshot_interval max_size \
                    inline_threshold wal_percent";
    for (name, _) in SETTINGS {
        let line = EXAMPLE.lines().find(|line| line.starts_with(&format!("#{name} = "))).expect(name);
        let config = parse(&line[1..]).unwrap();
        assert!(examples.split(' ').any(|example| example == *name) || config == Config::default(), "{name}");
    }
    assert_eq!(parse(EXAMPLE), Ok(Config::default()));
}

#[test]
fn a_mistake_is_refused_by_name_and_line() {
    for (line, expected) in [
        ("memory_limt = 1", "unknown setting \"memory_limt\"; did you mean memory_limit?"),
        ("[server]", "unknown section \"server\""),
        ("workers = 0", "workers: \"0\" is not a whole number from 1 to 1024"),
        ("memory_limit = 256", "memory_limit: it must be at least 8 MiB, not 256 bytes"),
        ("size = 'big'", "size: \"big\" is not a size"),
        ("retry_window = 600", "retry_window: \"600\" is not a duration"),
        ("page_size = '4KB'", "page_size: it must be 4KiB, 8KiB or 16KiB, not 4000 bytes"),
        ("insecure = 'no'", "insecure: expected true or false, not this string"),
        ("read_mode = 'direct'", "read_mode: \"direct\" is not one of mmap, pread"),
        ("listen = '7457'", "listen: \"7457\" is not an address"),
        ("listen = []", "listen: the list is empty"),
        ("size = 1GiB", "not valid TOML"),
    ] {
        let message = parse(format!("# settings\r\n\r\n{line}\r\n")).unwrap_err().to_string();
        assert!(message.starts_with(&format!("my.toml, line 3: {expected}")), "{message}");
    }
}

#[test]
fn files_saved_on_windows_are_read() {
    let text = "\u{feff}file = 'Zoë.jube'\r\nsweep_interval = '1m30s'\r\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for bytes in [
        text.into(),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        utf16(&text[3..], u16::to_le_bytes),
    ] {
        let config = parse(bytes).unwrap();
        assert_eq!(
            (config.file, config.options.sweep_interval),
            ("Zoë.jube".into(), Duration::from_secs(90))
        );
    }
    assert_eq!(parse(b"# Zo\xeb's\nworkers = 3").unwrap().workers, 3);
    assert!(parse(b"file = 'Zo\xeb.jube'").unwrap_err().to_string().contains("save the file as UTF-8"));
}

#[test]
fn paths_are_relative_to_the_config() {
    let document = Document::new("", "file = 'a.jube'\nlisten = ['unix:s', 'unix:/run/s']");
    let config = Config::parse(&document, Path::new("/etc/jube")).unwrap();
    assert_eq!(config.file, Path::new("/etc/jube/a.jube"));
    assert_eq!(config.listen, ["/etc/jube/s", "/run/s"].map(|path| Address::Unix(path.into())));
}

#[test]
fn only_loopback_may_go_unprotected() {
    let load = |text: &str| Policy::load(&parse(text).unwrap()).map(drop).map_err(|error| error.to_string());
    for local in ["127.0.0.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "unix:s"] {
        assert_eq!(load(&format!("listen = '{local}'")), Ok(()));
    }
    for public in ["listen = '0.0.0.0:1'", "listen = ['127.0.0.1:1', '[::]:1']", "http_listen = '0.0.0.0:1'"]
    {
        assert!(load(public).unwrap_err().contains("--insecure"));
        assert_eq!(load(&format!("{public}\ninsecure = true")), Ok(()));
    }
}

#[test]
fn a_faulty_token_file_is_refused_without_showing_its_secrets() {
    for (text, expected) in [
        ("# none yet", "tokens.toml: it holds no access token"),
        ("SECRET", "line 1: not valid TOML"),
        ("[a]\nsecret = SECRET", "line 2: not valid TOML"),
        ("a = 'SECRET'", "line 1: an access token is"),
        ("[a]\nSECRET = 'admin'", "line 2: unknown key"),
        ("[a]\nrole = 'SECRET'", "line 2: role: it must be"),
        ("[SECRET]\nrole = 'admin'", "line 1: the secret or the role is missing"),
        ("[a]\nsecret = 'SECRET '", "line 2: secret: it must be"),
        ("[a]\nsecret = 'short'", "line 2: secret: it must be"),
        ("[a]\nprefixes = []", "line 2: prefixes: the list is empty"),
        ("[a]\nprefixes = ['']", "line 2: prefixes: an empty prefix"),
        (
            "a = { role = 'admin', secret = 'SECRET' }\nb = { role = 'admin', secret = 'SECRET' }",
            "line 2: another",
        ),
    ] {
        let message = tokens(&text.replace("SECRET", SECRET)).err().expect(text).to_string();
        assert!(message.contains(expected) && !message.contains(SECRET), "{message}");
    }
}

#[test]
fn only_the_whole_secret_opens_and_only_its_prefixes() {
    let text = format!("[app]\nrole = 'read-write'\nsecret = '{SECRET}'\nprefixes = ['d/', 'b', 'a', 'ab']");
    let tokens = tokens(&text).unwrap();
    for wrong in ["", &SECRET[1..], &SECRET[..15], &format!("{SECRET}\0"), &SECRET.repeat(17)] {
        assert!(tokens.find(wrong).is_none());
    }
    let grant = tokens.find(SECRET).unwrap();
    let allows = |range: KeyRange| grant.check_range(range.start(), range.end()).is_ok();
    assert!([("a".."c").into(), KeyRange::prefix("d/"), KeyRange::key("d/")].into_iter().all(allows));
    assert!(
        ![("a"..).into(), (.."b").into(), ("a"..="c").into(), ("b".."d/x").into()].into_iter().any(allows)
    );
}
