//! Numbers, times and suggestions as messages put them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// `1,234,567`.
pub fn number(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `1 key`, `1,234 keys`.
pub fn count(amount: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(amount), if amount == 1 { "" } else { "s" })
}

/// `512 B`, `1.5 MiB`, `2 GiB`.
pub fn size(bytes: u64) -> String {
    jube::human::Size(bytes).to_string()
}

/// A span of time in its two largest units: `250ms`, `42s`, `3m5s`, `2d4h`.
pub fn span(ms: u64) -> String {
    let seconds = ms / 1000;
    let units =
        [(seconds / 86_400, "d"), (seconds / 3600 % 24, "h"), (seconds / 60 % 60, "m"), (seconds % 60, "s")];
    let largest = units.iter().skip_while(|(amount, _)| *amount == 0).take(2);
    let text: String =
        largest.filter(|(amount, _)| *amount > 0).map(|(amount, unit)| format!("{amount}{unit}")).collect();
    if text.is_empty() { format!("{ms}ms") } else { text }
}

/// Unix time in milliseconds as `2026-01-31T12:00:00Z`.
pub fn date(unix_ms: u64) -> String {
    const END_OF_9999: u64 = 253_402_300_799_000;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(unix_ms.min(END_OF_9999)))
        .to_string()
}

pub fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// The choice that `typed` is most likely a slip for.
pub fn closest<'a>(typed: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.chars().take(40).flat_map(char::to_lowercase).collect();
    let slips_allowed = (typed.len() / 3).clamp(1, 2);
    choices
        .into_iter()
        .map(|choice| (strsim::osa_distance(&typed, choice), choice))
        .filter(|(slips, _)| *slips <= slips_allowed)
        .min_by_key(|(slips, _)| *slips)
        .map(|(_, choice)| choice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_keep_their_two_largest_units() {
        let spans = [0, 250, 42_900, 185_000, 3_600_000, 3_605_000, 187_260_000].map(span);
        assert_eq!(spans, ["0ms", "250ms", "42s", "3m5s", "1h", "1h", "2d4h"]);
    }

    #[test]
    fn any_time_has_a_date() {
        assert_eq!([date(86_400_000), date(u64::MAX)], ["1970-01-02T00:00:00Z", "9999-12-31T23:59:59Z"]);
    }
}
