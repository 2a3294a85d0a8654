//! Jube's way of doing what a Redis command does. It is shown, and never run in the command's place.

use std::borrow::Cow;

use crate::terminal::escape;

const QUEUES: &str = "a list of jobs is a queue here; see \"jubectl queue --help\"";
const HASHES: &str = "a hash is a key for each field here, such as user:1/name; scan user:1/ lists them";
const SETS: &str = "a set is a key for each member here, such as tags/rust; scan tags/ lists them";
const SORTED_SETS: &str = "keys are kept in order, so put the score in the key: scores/0042/ada";

/// Where the advice will be typed.
#[derive(Clone, Copy, PartialEq)]
pub enum Prompt {
    CommandLine,
    Script,
}

enum Way {
    /// Statements that take effect together.
    Statements(Vec<String>),
    /// A command that only the command line has.
    Program(String),
    Advice(&'static str),
}

/// What to type instead of `words`, if they are a command of Redis.
pub fn instead_of(words: &[&str], prompt: Prompt) -> Option<String> {
    let (command, operands) = words.split_first()?;
    let way = |prompt| way(&command.to_lowercase(), operands, prompt);
    Some(match (way(prompt)?, prompt) {
        (Way::Advice(advice), _) => advice.to_owned(),
        (Way::Program(command), _) => format!("write: jubectl {command}"),
        (Way::Statements(one), Prompt::CommandLine) if one.len() == 1 => format!("write: jubectl {}", one[0]),
        (Way::Statements(one), Prompt::Script) if one.len() == 1 => format!("write: {}", one[0]),
        (Way::Statements(all), Prompt::Script) => format!("write: begin; {}; commit", all.join("; ")),
        (Way::Statements(_), Prompt::CommandLine) => {
            let Way::Statements(all) = way(Prompt::Script)? else { return None };
            format!("write: jubectl txn -e {}", for_a_shell(&all.join("; ")))
        }
    })
}

fn way(command: &str, operands: &[&str], prompt: Prompt) -> Option<Way> {
    let word = |text| if prompt == Prompt::Script { escape::word(text) } else { for_a_shell(text) };
    let at = |n: usize, name| operands.get(n).map_or(Cow::Borrowed(name), |text| word(text));
    let (key, amount) = (at(0, "KEY"), at(1, "N"));
    let all = || {
        operands.iter().map(|text| word(text)).reduce(|all, next| all + " " + next).unwrap_or("KEY".into())
    };
    let under = |field: &str| word_of(&format!("{}/{field}", operands.first().unwrap_or(&"KEY")), prompt);
    let field = || under(operands.get(1).unwrap_or(&"FIELD"));
    let one = |statement: String| Way::Statements(vec![statement]);
    let pairs = |from: usize| operands.get(from..).unwrap_or_default().chunks_exact(2);
    Some(match command {
        "set" => one(format!("set {key} {}{}", at(1, "VALUE"), set_options(operands.get(2..)?)?)),
        "setex" => one(format!("set {key} {} --ttl {amount}s", at(2, "VALUE"))),
        "psetex" => one(format!("set {key} {} --ttl {amount}ms", at(2, "VALUE"))),
        "setnx" => one(format!("set {key} {} --nx", at(1, "VALUE"))),
        "mset" | "msetnx" if operands.len() >= 2 => {
            let option = if command == "msetnx" { " --nx" } else { "" };
            Way::Statements(
                pairs(0).map(|pair| format!("set {} {}{option}", word(pair[0]), word(pair[1]))).collect(),
            )
        }
        "mset" | "msetnx" => {
            Way::Advice("put several set statements in one transaction; see \"jubectl txn --help\"")
        }
        "mget" => one(format!("get {}", all())),
        "unlink" => one(format!("delete {}", all())),
        "getdel" => Way::Statements(vec![format!("get {key}"), format!("delete {key}")]),
        "getset" => Way::Statements(vec![format!("get {key}"), format!("set {key} {}", at(1, "VALUE"))]),
        "exists" | "type" | "strlen" if prompt == Prompt::CommandLine => one(format!("get {key} --json")),
        "exists" | "type" | "strlen" => one(format!("get {key}")),
        "incr" => one(format!("add {key} 1")),
        "decr" => one(format!("add {key} -1")),
        "incrby" => one(format!("add {key} {amount}")),
        "decrby" => {
            one(format!("add {key} {}", amount.strip_prefix('-').map_or(format!("-{amount}"), str::to_owned)))
        }
        "incrbyfloat" | "hincrbyfloat" => {
            Way::Advice("add takes whole numbers, so count in the smallest unit")
        }
        "pexpire" => one(format!("expire {key} {amount}ms")),
        "expireat" | "pexpireat" => one(format!("expire {key} DURATION")),
        "pttl" | "expiretime" | "pexpiretime" => one(format!("ttl {key}")),
        "keys" => keys_like(operands.first().unwrap_or(&"*"), prompt),
        "scan" if operands.len() >= 3 && operands[0].parse::<u64>().is_ok() => keys_like(
            pairs(1).find(|pair| pair[0].eq_ignore_ascii_case("match")).map_or("*", |pair| pair[1]),
            prompt,
        ),
        "dbsize" => one("count".to_owned()),
        "flushdb" | "flushall" => Way::Program("delete --prefix ''".to_owned()),
        "hset" | "hmset" if operands.len() >= 3 => Way::Statements(
            pairs(1).map(|pair| format!("set {} {}", under(pair[0]), word(pair[1]))).collect(),
        ),
        "hget" | "hexists" | "sismember" => one(format!("get {}", field())),
        "hdel" | "srem" if operands.len() <= 2 => one(format!("delete {}", field())),
        "hincrby" => one(format!("add {} {}", field(), at(2, "N"))),
        "hgetall" | "hvals" => one(format!("scan {}", under(""))),
        "hkeys" | "smembers" => one(format!("scan {} --keys-only", under(""))),
        "hlen" | "scard" => one(format!("count {}", under(""))),
        "sadd" if operands.len() >= 2 => Way::Statements(
            operands[1..].iter().map(|member| format!("set {} \"\"", under(member))).collect(),
        ),
        "hset" | "hmset" | "hmget" | "hsetnx" | "hdel" | "hscan" => Way::Advice(HASHES),
        "sadd" | "srem" | "spop" | "sinter" | "sunion" | "sscan" => Way::Advice(SETS),
        "zadd" | "zrange" | "zrevrange" | "zrangebyscore" | "zscore" | "zrem" | "zincrby" | "zcard"
        | "zrank" | "zpopmin" | "zpopmax" => Way::Advice(SORTED_SETS),
        "lpush" | "rpush" => Way::Program(format!("queue put {} {}", at(0, "NAME"), at(1, "VALUE"))),
        "lpop" | "rpop" | "blpop" | "brpop" => Way::Program(format!("queue take {}", at(0, "NAME"))),
        "llen" | "lrange" | "lmove" | "blmove" | "rpoplpush" | "brpoplpush" | "lrem" | "ltrim" | "lindex"
        | "xadd" | "xread" | "xreadgroup" | "xack" => Way::Advice(QUEUES),
        "subscribe" | "psubscribe" | "monitor" => Way::Program("watch PREFIX".to_owned()),
        "publish" => Way::Advice("set a key; \"jubectl watch PREFIX\" prints every change"),
        "multi" | "exec" | "discard" if prompt == Prompt::CommandLine => {
            Way::Program("txn -e 'STATEMENTS'".to_owned())
        }
        "eval" | "evalsha" | "fcall" | "append" | "rename" | "copy" => Way::Advice(
            "read and write in one transaction: between begin and commit, or with transact in a program",
        ),
        "select" => Way::Advice("a store is one database; keep keys apart by a prefix, such as app1/"),
        "auth" => {
            Way::Advice("put the access token in the variable JUBE_TOKEN, or name its file with --token-file")
        }
        "save" | "bgsave" | "bgrewriteaof" => {
            Way::Advice("every commit is on disk already; \"jubectl backup FILE\" makes a copy")
        }
        _ => return None,
    })
}

/// Jube's options for those that follow Redis's `SET KEY VALUE`, if they are that.
fn set_options(words: &[&str]) -> Option<String> {
    let (mut options, mut words) = (String::new(), words.iter());
    while let Some(word) = words.next() {
        let mut amount = || words.next()?.parse::<u64>().ok();
        options += &match word.to_lowercase().as_str() {
            "ex" => format!(" --ttl {}s", amount()?),
            "px" => format!(" --ttl {}ms", amount()?),
            "exat" | "pxat" => amount().map(|_| " --ttl DURATION".to_owned())?,
            "nx" => " --nx".to_owned(),
            "xx" => " --xx".to_owned(),
            "keepttl" => " --keep-ttl".to_owned(),
            _ => return None,
        };
    }
    Some(options).filter(|options| !options.is_empty())
}

fn keys_like(pattern: &str, prompt: Prompt) -> Way {
    Way::Statements(vec![match prefix_of(pattern).unwrap_or(pattern) {
        "" => "scan --keys-only".to_owned(),
        prefix => format!("scan {} --keys-only", word_of(prefix, prompt)),
    }])
}

/// What stands before the first wildcard, if the text has one.
fn prefix_of(pattern: &str) -> Option<&str> {
    pattern.find(['*', '?', '[']).map(|wildcard| &pattern[..wildcard])
}

/// What to tell someone whose prefix found nothing, if it looks like a pattern or a cursor of Redis.
pub fn prefix_hint(prefix: &str) -> Option<String> {
    let shown = escape::quoted(prefix);
    match prefix_of(prefix) {
        None if prefix == "0" => {
            Some("\"0\" is taken as a prefix, not a cursor; leave it out for all keys".to_owned())
        }
        None => None,
        Some("") => {
            Some(format!("{shown} is taken as a plain prefix, not a pattern; leave it out for all keys"))
        }
        Some(plain) => {
            Some(format!("{shown} is taken as a plain prefix, not a pattern; try {}", escape::quoted(plain)))
        }
    }
}

fn word_of(text: &str, prompt: Prompt) -> String {
    if prompt == Prompt::Script { escape::word(text) } else { for_a_shell(text) }.into_owned()
}

fn for_a_shell(text: &str) -> Cow<'_, str> {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "-_./:@%+=,".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")).into() }
}
