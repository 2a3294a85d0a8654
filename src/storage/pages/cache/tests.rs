//! The cache alone, with pages that hold their own numbers.

use super::*;

const PAGE: usize = 4096;

fn key(number: u64) -> FrameKey {
    FrameKey { id: number << 8 | 0xFF, checksum: xxhash_rust::xxh64::xxh64(&number.to_le_bytes(), 0) }
}

fn insert(cache: &Cache, number: u64) {
    cache.insert(key(number), &number.to_le_bytes().repeat(PAGE / 8), || true);
}

fn has(cache: &Cache, number: u64, counts_as_use: bool) -> bool {
    let check = |page: &[u8]| assert_eq!(page, number.to_le_bytes().repeat(PAGE / 8));
    cache.with(key(number), counts_as_use, check).is_ok()
}

#[test]
fn a_page_in_use_outlives_a_flood_of_others_and_the_loss_of_its_slab() {
    let cache = Cache::new(200 * PAGE, PAGE);
    (0..200).for_each(|number| insert(&cache, number));
    for number in 200..2000 {
        assert!(has(&cache, 199, true));
        insert(&cache, number);
    }
    assert!(!has(&cache, 0, false));
    assert_eq!(cache.bytes(), 200 * PAGE);
    while cache.shrink(|| cache.bytes() > 100 * PAGE) {
        assert!(has(&cache, 199, true));
    }
    assert_eq!(cache.bytes(), 100 * PAGE);
}

#[test]
fn a_removed_page_leaves_its_frame_to_the_next() {
    let cache = Cache::new(4 * PAGE, PAGE);
    (0..4).for_each(|number| insert(&cache, number));
    assert!(cache.remove(key(2)) && !cache.remove(key(2)));
    insert(&cache, 4);
    assert_eq!([0, 1, 2, 3, 4].map(|number| has(&cache, number, false)), [true, true, false, true, true]);
}

#[test]
fn large_values_are_lent_whole_and_a_loan_outlasts_any_change() {
    let cache = Cache::new(48 * 64 * PAGE, PAGE);
    let first = |number: u64| FrameKey { id: (number + 1) << 8, ..key(number) };
    let pages = |number: u64| 1 + number as usize % 8;
    let value = |number: u64| number.to_le_bytes().repeat(pages(number) * PAGE / 8);
    let (mut rng, mut loans) = (fastrand::Rng::with_seed(1), Vec::new());
    for step in 0..20_000 {
        let number = rng.u64(..2000);
        match rng.u8(..100) {
            0 => _ = cache.shrink(|| true),
            1..10 => _ = cache.remove(first(number)),
            10..40 => insert(&cache, number),
            40..60 => _ = has(&cache, number, true),
            _ => {
                cache.insert(first(number), &value(number), || step % 4 == 0 || cache.bytes() == 0);
                let loan = cache.lend(first(number), pages(number)).expect("it was put in a row");
                assert!(*loan == value(number));
                loans.extend((step % 500 == 0).then_some((number, loan)));
            }
        }
        let index = cache.index.read().unwrap();
        assert_eq!(index.len() + index.vacant_frames(), cache.live_frames());
    }
    assert!(loans.len() > 5 && loans.iter().all(|(number, loan)| **loan == value(*number)));
}
