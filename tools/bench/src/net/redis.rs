//! Redis's protocol, RESP2.

use anyhow::{Context, Result, bail, ensure};

use super::template::{Gap, Template, marked_value};
use super::{Codec, Decoded};
use crate::data::{Key, Shape};
use crate::mix::{COUNTER, OPENING_BALANCE, Op};

/// A transfer, an insert and a scan. Redis keeps no order of keys, so the last two use a sorted set.
pub const SCRIPTS: [&str; 3] = [
    "if tonumber(redis.call('GET', KEYS[1])) < 1 then return redis.error_reply('no funds') end \
     redis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2])",
    "redis.call('ZADD', 'index', 0, KEYS[1]) return redis.call('SET', KEYS[1], ARGV[1])",
    "return redis.call('MGET', unpack(\
     redis.call('ZRANGEBYLEX', 'index', '[' .. KEYS[1], '+', 'LIMIT', 0, tonumber(ARGV[1]))))",
];

pub fn command(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

pub struct RedisCodec {
    shape: Shape,
    get: Template,
    set: Template,
    insert: Template,
    scan: Template,
    add: Template,
    open: Template,
    transfer: Template,
}

impl RedisCodec {
    /// `scripts` are the digests under which the server holds [`SCRIPTS`].
    pub fn new(shape: Shape, scripts: &[String; 3]) -> Self {
        let [transfer, insert, scan] = scripts.each_ref().map(String::as_bytes);
        let (key, value) = (&Gap::Key.mark(), &marked_value(shape));
        let template = |words: &[&[u8]]| Template::new(command(words));
        Self {
            shape,
            get: template(&[b"GET", key]),
            set: template(&[b"SET", key, value]),
            insert: template(&[b"EVALSHA", insert, b"1", key, value]),
            scan: template(&[b"EVALSHA", scan, b"1", key, &Gap::Limit.mark()]),
            add: template(&[b"INCR", Key::of(COUNTER).bytes()]),
            open: template(&[b"SET", key, OPENING_BALANCE.to_string().as_bytes()]),
            transfer: template(&[b"EVALSHA", transfer, b"2", key, &Gap::OtherKey.mark()]),
        }
    }
}

impl Codec for RedisCodec {
    fn encode(&mut self, op: Op, out: &mut Vec<u8>) {
        match op {
            Op::Get(record) | Op::Modify(record) => _ = self.get.append(out).record(record),
            Op::Set(record) => _ = self.set.append(out).record(record),
            Op::Insert(record) => _ = self.insert.append(out).record(record),
            Op::Open(account) => _ = self.open.append(out).record(account),
            Op::Add { .. } => _ = self.add.append(out),
            Op::Scan { first, limit } => {
                let digits = [1000, 100, 10, 1].map(|place| b'0' + (limit / place % 10) as u8);
                self.scan.append(out).record(first).fill(Gap::Limit, &digits);
            }
            Op::Transfer { from, to } => {
                self.transfer.append(out).record(from.number).fill(Gap::OtherKey, Key::of(to.number).bytes());
            }
        }
    }

    fn decode(&mut self, input: &[u8], op: Op, _out: &mut Vec<u8>) -> Result<Decoded> {
        let mut rest = input;
        let Some(item) = take_item(&mut rest)? else { return Ok(Decoded::Incomplete) };
        match (op, item) {
            (Op::Get(record) | Op::Modify(record), Item::Bulk(value)) => self.shape.check(record, value)?,
            (Op::Set(_) | Op::Insert(_) | Op::Open(_), Item::Ok) => {}
            (Op::Add { at_least }, Item::Integer(sum)) if sum >= at_least => {}
            (Op::Transfer { to, .. }, Item::Integer(sum)) if sum == to.balance + 1 => {}
            (Op::Scan { first, limit }, Item::Array(count)) => {
                let mut values = Vec::with_capacity(limit as usize);
                for _ in 0..count {
                    match take_item(&mut rest)? {
                        Some(Item::Bulk(value)) => values.push(value),
                        Some(other) => bail!("a scan gave {other:?}"),
                        None => return Ok(Decoded::Incomplete),
                    }
                }
                self.shape.check_scan(first, limit, values.into_iter())?;
            }
            (op, item) => bail!("{op:?} was answered with {item:?}"),
        }
        Ok(Decoded::Answer(input.len() - rest.len()))
    }
}

#[derive(Debug)]
enum Item<'a> {
    Ok,
    Integer(i64),
    Bulk(Option<&'a [u8]>),
    /// This many items follow.
    Array(i64),
}

/// None if the item has not all arrived.
#[inline]
fn take_item<'a>(input: &mut &'a [u8]) -> Result<Option<Item<'a>>> {
    let Some(end) = input.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
    let (line, mut rest) = (input[..end].trim_ascii_end(), &input[end + 1..]);
    let item = match line {
        b"+OK" => Item::Ok,
        b"$-1" => Item::Bulk(None),
        [b':', digits @ ..] => Item::Integer(number(digits)?),
        [b'*', digits @ ..] => Item::Array(number(digits)?),
        [b'$', digits @ ..] => {
            let length = number(digits)? as usize;
            let Some(value) = rest.split_off(..length + 2) else { return Ok(None) };
            Item::Bulk(Some(&value[..length]))
        }
        _ => bail!("the answer was \"{}\"", line.escape_ascii()),
    };
    *input = rest;
    Ok(Some(item))
}

#[inline]
fn number(digits: &[u8]) -> Result<i64> {
    ensure!(digits.len() < 19, "a number is too long");
    let add = |sum: i64, digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + i64::from(digit - b'0'));
    digits.iter().try_fold(0, add).with_context(|| format!("\"{}\" is no count", digits.escape_ascii()))
}
