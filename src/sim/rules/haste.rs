//! A read that would take long is given up by a thread that has others to serve.

use super::{Durability, Expiry, Layout, Options, Rig, header_of, request, set};
use crate::storage::{Haste, Span};

#[test]
fn a_hurried_scan_of_a_view_gives_up_among_later_changes() {
    let rig = Rig::with(0, header_of(&Layout { size: 32 << 20, ..Layout::default() }), Options::default());
    let storage = &rig.engine.storage;
    let view = storage.open_view().unwrap();
    let scan = |haste: Haste| {
        haste.run(|| storage.reader(Some(&view)).scan(Span::ALL, false, |_, _| panic!("the view is empty")))
    };
    assert!(scan(Haste::Hurried).unwrap().unwrap());
    for key in 0..4000 {
        rig.send(&request(&key.to_string(), set("later", Expiry::Never), Durability::Buffered)).unwrap();
    }
    // This sorts the changes, which is work of its own.
    assert!(scan(Haste::Patient).unwrap().unwrap());
    assert!(scan(Haste::Hurried).is_none());
}
