//! Sizes as messages show them.

use std::fmt;

/// Shows bytes in the largest binary unit that fits: `512 B`, `1.5 MiB`, `2 GiB`.
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog(1024).min(4);
        let amount = self.0 as f64 / 1024_f64.powi(power as i32);
        write!(
            out,
            "{} {}",
            (amount * 10.0).round() / 10.0,
            ["B", "KiB", "MiB", "GiB", "TiB"][power as usize]
        )
    }
}
