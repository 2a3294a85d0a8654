//! Text that is not Unicode. A file does not say which code page it is in, so one is assumed only
//! where the choice makes no difference; otherwise the user is shown the readings and picks one.

use encoding_rs::{
    BIG5, EUC_KR, Encoding, GBK, MACINTOSH, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252,
    WINDOWS_1253, WINDOWS_1254,
};

use crate::terminal::escape::quoted;

pub fn by_name(name: &str) -> Result<&'static Encoding, String> {
    let label = match name.to_lowercase().as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        _ => name,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| "not a known encoding; try utf-8, utf-16le, windows-1252 or shift_jis".to_owned())
}

/// The line's text, if all that is not ASCII in it is a euro sign or an accent within a Latin word,
/// on which Windows' Western, Central European and Turkish code pages agree.
pub fn read_if_unambiguous(line: &[u8]) -> Option<String> {
    const EURO: u8 = 0x80;
    let beside_a_letter = |at: usize| {
        [at.wrapping_sub(1), at + 1].iter().any(|&at| line.get(at).is_some_and(u8::is_ascii_alphabetic))
    };
    let is_latin = |(at, &byte): (usize, &u8)| byte <= EURO || (byte >= 0xC0 && beside_a_letter(at));
    let [western, others @ ..] =
        [WINDOWS_1252, WINDOWS_1250, WINDOWS_1254].map(|page| page.decode_without_bom_handling(line).0);
    (line.iter().enumerate().all(is_latin) && others.iter().all(|other| *other == western))
        .then(|| western.into_owned())
}

/// How the line reads in the common code pages, with the option that picks each.
pub fn readings(line: &[u8]) -> String {
    const CONTEXT_BYTES: usize = 20;
    let first_odd = line.iter().position(|byte| !byte.is_ascii()).unwrap_or(0);
    let part = line[first_odd.saturating_sub(CONTEXT_BYTES)..].trim_ascii_end();
    [
        WINDOWS_1252,
        WINDOWS_1250,
        WINDOWS_1251,
        WINDOWS_1253,
        WINDOWS_1254,
        MACINTOSH,
        SHIFT_JIS,
        GBK,
        BIG5,
        EUC_KR,
    ]
    .iter()
    .filter_map(|page| {
        let text = page.decode_without_bom_handling_and_without_replacement(part)?;
        Some(format!("\n  --encoding {:<13} {}", page.name().to_lowercase(), quoted(&text)))
    })
    .collect()
}
