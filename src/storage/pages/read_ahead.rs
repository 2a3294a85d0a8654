//! Reading many pages in one go, for a merge whose leaves lie in a row. It lives for one step of a
//! checkpoint, during which no page that the step reads can be written.

use std::sync::Arc;

use crate::disk::{Aligned, Device};
use crate::format::{Header, PageId, PageRange};

const WINDOW_BYTES: usize = 256 << 10;
/// Pages this close together count as being in a row.
const NEAR_PAGES: u64 = 16;
/// A window costs about as much as reading this many pages one by one.
const WORTHWHILE_PAGES: u32 = 6;

#[derive(Default)]
pub struct ReadAhead {
    buffer: Option<Aligned>,
    window: PageRange,
    last: u64,
    /// Pages asked for in a row, since the last jump or the last window began.
    streak: u32,
}

impl ReadAhead {
    /// The page's unchecked bytes, unless it is better read alone.
    pub fn page(
        &mut self,
        device: &Device,
        header: &Header,
        file_pages: u64,
        id: PageId,
    ) -> Option<Arc<[u8]>> {
        let is_near = id.0.wrapping_sub(std::mem::replace(&mut self.last, id.0)) <= NEAR_PAGES;
        if !self.window.contains(&id.0) {
            if self.streak < WORTHWHILE_PAGES {
                self.streak = if is_near { self.streak + 1 } else { 0 };
                return None;
            }
            (self.streak, self.window) = (0, 0..0);
            let pages = file_pages.checked_sub(id.0)?.min((WINDOW_BYTES / header.page_size) as u64);
            let buffer = self.buffer.get_or_insert_with(|| Aligned::zeroed(WINDOW_BYTES));
            // A failure may lie in a page that nobody wants. Reading alone will tell.
            let bytes = &mut buffer[..header.offset(pages) as usize];
            (pages > 0 && device.read_stretch(header.offset(id.0), bytes)).then_some(())?;
            self.window = id.0..id.0 + pages;
        }
        self.streak = self.streak.saturating_add(1);
        let start = header.offset(id.0 - self.window.start) as usize;
        Some(self.buffer.as_ref()?[start..start + header.page_size].into())
    }
}
