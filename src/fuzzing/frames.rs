//! Frames for the quick reader and the verifier to disagree about.

use crate::model::{
    Assertion, Durability, Expiry, KeyOp, KeyUse, Mode, Op, Request, Revision, Token, ValueRef,
};
use crate::wire::{Encoder, PREFIX_BYTES, check_agreement};

const FRAME_LIMIT: usize = 16 << 10;

/// The first byte picks a request, and each four after it change the frame: a u16 place, a way and a byte. Gives
/// whether the quick reader accepted it.
pub fn frames(input: &[u8]) -> bool {
    let Some((&choice, edits)) = input.split_first() else { return false };
    let mut frame = Vec::new();
    let (request, view) = (request(choice), u64::from(choice >> 7));
    Encoder::default().txn_request(&mut frame, 1, &request, view, FRAME_LIMIT).expect("it is small");
    for &[low, high, way, byte] in edits.as_chunks().0 {
        let at = PREFIX_BYTES + usize::from(u16::from_le_bytes([low, high])) % (frame.len() - PREFIX_BYTES);
        match way % 8 {
            0 => frame.truncate(at + 1),
            1 => frame.push(byte),
            2 => frame[at] = 0,
            3 | 4 => frame[at] = frame[at].wrapping_add(byte % 16).wrapping_sub(8),
            _ => frame[at] = byte,
        }
    }
    check_agreement(&frame, FRAME_LIMIT)
}

fn request(choice: u8) -> Request<'static> {
    let set = |value, expiry| KeyOp::Set { value, expiry, flags: 1 };
    let ops = match choice % 8 {
        0 | 1 => vec![KeyOp::Get],
        2 => vec![set(ValueRef::Bytes(b"bytes"), Expiry::Never)],
        3 => vec![set(ValueRef::String("Zoë"), Expiry::AfterMs(5))],
        4 => vec![set(ValueRef::Int(-1), Expiry::Never)],
        5 => vec![KeyOp::Assert(Assertion::IntBetween(1, 9)), KeyOp::Add(-1)],
        6 => vec![KeyOp::Assert(Assertion::Revision(Revision(7))), KeyOp::Del],
        _ => vec![KeyOp::Get; 2],
    };
    let keys = [KeyUse { key: b"one", mode: Mode::Write }, KeyUse { key: b"other", mode: Mode::Read }];
    Request {
        keys: keys[..ops.len()].into(),
        ops: ops.into_iter().enumerate().map(|(key, op)| Op::Key(key, op)).collect(),
        durability: if choice & 8 == 0 { Durability::Durable } else { Durability::Buffered },
        token: (choice & 16 != 0).then_some(Token { scope: b"", bytes: b"token", sequence: 3, resent: true }),
        ..Request::default()
    }
}

#[test]
fn the_quick_reader_takes_common_frames_and_agrees_with_the_verifier_on_damaged_ones() {
    assert!((0..=u8::MAX).all(|choice| frames(&[choice])));
    let mut rng = fastrand::Rng::with_seed(1);
    let damaged = |_: &u32| frames(&Vec::from_iter((0..1 + 4 * rng.usize(1..4)).map(|_| rng.u8(..))));
    assert!((10_000..90_000).contains(&(0..100_000).filter(damaged).count()));
}
