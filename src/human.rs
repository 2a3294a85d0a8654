//! Sizes and durations as people write them, for flags and settings. What is ambiguous is refused.
//! It is for the two programs, and no part of the library's stable API.

use std::time::Duration;

pub use crate::model::units::Size;
use crate::model::{Error, Quoted, Result};

/// Reads a size in bytes: `4096`, `1g`, `512 MB`, `1.5GiB`. A lone `k`, `m`, `g` or `t` is binary, like
/// `KiB`; `KB`, `MB`, `GB` and `TB` are decimal.
pub fn size(text: &str) -> Result<u64> {
    let bytes = match term(text.trim()) {
        Some((amount, unit, "")) => {
            size_unit(&unit.to_ascii_lowercase()).and_then(|unit| scale(amount, unit))
        }
        _ => None,
    };
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or_else(|| {
        Error::bad_request(format!(
            "{} is not a size; write one like 64MiB, 512 MB or 1.5g",
            Quoted(text.as_bytes())
        ))
    })
}

/// Reads a duration: `90s`, `1h30m`, `1.5 hours`, `250ms`. Only `0` may lack a unit.
pub fn duration(text: &str) -> Result<Duration> {
    nanoseconds(text.trim())
        .and_then(|total| Some(Duration::new((total / SECOND).try_into().ok()?, (total % SECOND) as u32)))
        .ok_or_else(|| {
            Error::bad_request(format!(
                "{} is not a duration; write one with its unit, like 250ms, 90s or 1h30m",
                Quoted(text.as_bytes())
            ))
        })
}

const SECOND: u128 = 1_000_000_000;

fn nanoseconds(mut text: &str) -> Option<u128> {
    if text == "0" {
        return Some(0);
    }
    let mut total: u128 = 0;
    loop {
        let (amount, unit, rest) = term(text)?;
        total = total.checked_add(scale(amount, time_unit(&unit.to_lowercase())?)?)?;
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
}

fn size_unit(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "b" | "byte" | "bytes") {
        return Some(1);
    }
    let (suffix, power) =
        "kmgtp".chars().zip(1..).find_map(|(letter, power)| Some((unit.strip_prefix(letter)?, power)))?;
    match suffix {
        "" | "i" | "ib" => Some(1024_u128.pow(power)),
        "b" => Some(1000_u128.pow(power)),
        _ => None,
    }
}

fn time_unit(unit: &str) -> Option<u128> {
    Some(match unit {
        "us" | "µs" | "μs" | "microsecond" | "microseconds" => SECOND / 1_000_000,
        "ms" | "msec" | "millisecond" | "milliseconds" => SECOND / 1000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600 * SECOND,
        "d" | "day" | "days" => 86_400 * SECOND,
        "w" | "week" | "weeks" => 7 * 86_400 * SECOND,
        _ => return None,
    })
}

/// Splits off a leading amount and its unit.
fn term(text: &str) -> Option<(&str, &str, &str)> {
    let (amount, rest) = split_while(text, |c| c.is_ascii_digit() || matches!(c, '.' | '_'));
    let (unit, rest) = split_while(rest.trim_start(), char::is_alphabetic);
    (!amount.is_empty()).then(|| (amount, unit, rest.trim_start()))
}

fn split_while(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}

/// `amount` times `unit`, rounded down. The smallest unit has no fractions: `1.024` may mean a thousand.
fn scale(amount: &str, unit: u128) -> Option<u128> {
    let amount = amount.replace('_', "");
    let (whole, fraction) = amount.split_once('.').unwrap_or((&amount, ""));
    if unit == 1 && !fraction.is_empty() {
        return None;
    }
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    Some(digits.checked_mul(unit)? / 10_u128.checked_pow(fraction.len().try_into().ok()?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in [
            ("4096", 4096),
            ("1_000 bytes", 1000),
            ("1g", 1 << 30),
            (" 512 MB ", 512_000_000),
            ("64MiB", 64 << 20),
            ("64\u{a0}mib", 64 << 20),
            ("1.5Gi", 3 << 29),
            (".5k", 512),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "g", "-1", "1,5g", "1.024", "1.2.3g", "1g2", "1 gig", "1e9", "99999999p", "."] {
            assert!(size(text).unwrap_err().to_string().contains("64MiB"), "{text}");
        }
    }

    #[test]
    fn durations() {
        for (text, ms) in [
            ("0", 0),
            ("90s", 90_000),
            ("1h30m", 5_400_000),
            ("1H 30 min", 5_400_000),
            ("0.25 s", 250),
            ("2000µs", 2),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        for text in ["", "30", "1h30", "-1s", "s", "1 month", "1:30", "99999999999999999999w"] {
            assert!(duration(text).unwrap_err().to_string().contains("1h30m"), "{text}");
        }
    }
}
