//! A log that awaits replay, is torn, or is damaged before its end.

use jube::{ErrorKind, Revision};

use super::pages::{PAGE, position};
use super::specimen::{Specimen, contents, key};

/// A store that was killed with five commits of one page each in its log, and the last revision.
fn killed() -> (Specimen, Revision) {
    let (specimen, _) = Specimen::filled();
    specimen.with(|store| {
        let last = (0..5).map(|number| store.set(format!("logged {number}"), number).unwrap()).max().unwrap();
        (specimen.copy(), last)
    })
}

fn group_of(specimen: &Specimen, number: i64) -> u64 {
    let (bytes, key) = (specimen.bytes(), format!("logged {number}"));
    bytes.chunks(PAGE).position(|page| position(&page[..300], key.as_bytes()).is_some()).unwrap() as u64
}

fn logged(specimen: &Specimen) -> usize {
    specimen.with(|store| store.scan("logged"..).count())
}

#[test]
fn an_unreplayed_log_and_a_torn_tail_are_no_damage() {
    let (specimen, _) = killed();
    let torn = specimen.copy();
    let validation = specimen.untouched_by(|| specimen.validate());
    assert!(validation.faults.is_empty() && validation.notes[0].contains("5 groups"), "{validation:?}");
    specimen.repair_losslessly();
    assert_eq!((specimen.validate().notes, logged(&specimen)), (vec![], 5));

    torn.flip(group_of(&torn, 4), 100);
    torn.assert_sound();
    assert!(torn.repair_losslessly().contains("torn"));
    assert_eq!(logged(&torn), 4);
}

#[test]
fn damage_before_the_end_is_refused_until_the_loss_is_accepted() {
    let (sound, last) = killed();
    let page = group_of(&sound, 2);
    // In the group's header, and in its changes.
    for byte in [10, 100] {
        let specimen = sound.copy();
        specimen.flip(page, byte);
        let faults = specimen.validate().faults;
        assert!(faults.len() == 1 && faults[0].region == "wal" && faults[0].page == Some(page), "{faults:?}");
        assert_eq!(specimen.untouched_by(|| specimen.open().unwrap_err()).kind(), ErrorKind::Corrupt);

        let losses = specimen.repair_at_a_loss();
        assert!(losses[0].contains(&format!("after revision {}, up to {last}", last.0 - 3)), "{losses:?}");
        assert!(losses[0].ends_with(r#""logged 3", "logged 4""#), "{losses:?}");
        assert_eq!(logged(&specimen), 2);
        specimen.with(|store| {
            assert!(store.record("logged 0").unwrap().unwrap().revision > last);
            assert_eq!(
                store.watch(.., Some(last)).err().map(|error| error.kind()),
                Some(ErrorKind::HistoryGone)
            );
        });
        specimen.assert_sound();
    }
}

#[test]
fn the_log_is_merged_into_a_mended_tree() {
    let (specimen, _) = Specimen::filled();
    let (killed, held) = specimen.with(|store| {
        store.set(key(450), "from the log").unwrap();
        (specimen.copy(), contents(store))
    });
    killed.wipe(killed.leaf_of(&key(450)));
    killed.wipe(killed.manifest_leaf());
    killed.repair_at_a_loss();
    let lost = killed.lost_of(&held);
    assert!(!lost.is_empty() && !lost.contains(&key(450)));
}
