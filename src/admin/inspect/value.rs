//! Checks a large value one extent at a time, so that none has to fit in memory.

use crate::model::{Error, Result};
use crate::storage::offline::{Extent, ExtentList, Fetch, Pager, page};

/// Adds the value's extents to `extents`, as far as they can be known.
pub fn check_large(pager: &Pager, list: ExtentList, is_text: bool, extents: &mut Vec<Extent>) -> Result<()> {
    let list = list.innermost(pager, Fetch::FromDisk, |outer| extents.extend(&outer.extents))?;
    extents.extend(&list.extents);
    let (mut left, mut text) = (list.len, Vec::new());
    let not_text = || Error::corrupt("the string is not UTF-8");
    for extent in &list.extents {
        let bytes = pager.read_extent(extent, Fetch::FromDisk)?;
        let (part, slack) = bytes.split_at(left.min(bytes.len()));
        left -= part.len();
        if slack.iter().any(|&byte| byte != 0) {
            return Err(page::damaged(extent.first, "the extent there holds more than its value"));
        }
        if is_text {
            // A character may begin in one extent and end in the next.
            text.extend_from_slice(part);
            match str::from_utf8(&text) {
                Ok(_) => text.clear(),
                Err(cut) if cut.error_len().is_none() => drop(text.drain(..cut.valid_up_to())),
                Err(_) => return Err(not_text()),
            }
        }
    }
    if text.is_empty() { Ok(()) } else { Err(not_text()) }
}
